//! `slubmalloc top`.

use crate::output::{print, try_print};
use crate::remote::{Target, tasks};
use crate::summary::summary;
use allocator::Format;
use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use serde_json::Value;
use std::io::{IsTerminal, stdin, stdout};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// Watch the heap of a running process
///
/// It works on any process that runs on slubmalloc, and does not stop it. USE is
/// the part of a size's slabs that is live. The key q quits.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc top $(pidof server)
  slubmalloc top --threads 2045
  slubmalloc top --once --prometheus 2045
  slubmalloc top --json 2045 | jq .bytes")]
pub struct Options {
    /// Print one reading, with the rates of a quarter of a second, and exit
    #[arg(long)]
    once: bool,
    /// Print one reading as the statistics' JSON, and exit
    #[arg(long)]
    json: bool,
    /// Print one reading in Prometheus's text format, and exit
    #[arg(long, conflicts_with_all = ["json", "threads"])]
    prometheus: bool,
    /// Show each thread's calls and caches, in place of the sizes
    #[arg(long)]
    threads: bool,
    /// The process id
    pid: u32,
}

/// The terminal, with keys coming one by one until this is dropped.
struct Keys(Termios);

impl Keys {
    fn take() -> Option<Keys> {
        let usual = tcgetattr(stdin()).ok()?;
        let mut raw = usual.clone();
        raw.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG);
        tcsetattr(stdin(), SetArg::TCSANOW, &raw).ok().map(|()| Keys(usual))
    }

    /// Waits for a key, but no longer than `time`, and says whether it was one that quits.
    fn wants_to_quit(&self, time: Duration) -> bool {
        const CONTROL_C: u8 = 3;
        let (input, mut key) = (stdin(), [b'q']);
        let time = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        if poll(&mut [PollFd::new(input.as_fd(), PollFlags::POLLIN)], time) != Ok(1) {
            return false;
        }
        _ = nix::unistd::read(input, &mut key);
        [b'q', b'Q', CONTROL_C].contains(&key[0])
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        _ = tcsetattr(stdin(), SetArg::TCSAFLUSH, &self.0);
    }
}

/// As much of `text` as fits the terminal, written over what is there.
fn screen(text: &str) -> String {
    let (rows, columns) = console::Term::stdout().size();
    let lines = text.lines().take(usize::from(rows).saturating_sub(1));
    let cut = |line| {
        format!(
            "{}\x1b[K\n",
            console::truncate_str(line, usize::from(columns).saturating_sub(1), "")
        )
    };
    format!("\x1b[H{}\x1b[J", lines.map(cut).collect::<String>())
}

/// The statistics, with the threads under `by_thread` if those are wanted.
fn read(target: &Target, with_threads: bool) -> Result<Value> {
    let mut report = target.read(Some(Format::Json))?;
    if with_threads {
        let (mut threads, tasks) = (target.read(None)?, tasks(target.pid()));
        let rows = threads.as_array_mut().map(std::mem::take).unwrap_or_default();
        let known = |row: &Value| tasks.get(&row["id"].as_u64()?);
        // The thread that has forked, and is the first here, is known by the id that it had.
        let first = tasks.get(&0).filter(|first| {
            rows.iter().all(|row| known(row).is_none_or(|task| task.id != first.id))
        });
        let named = |row: &Value| {
            let (task, mut row) = (known(row).or(first)?, row.clone());
            (row["id"], row["name"]) = (task.id.into(), task.name.clone().into());
            Some(row)
        };
        report["by_thread"] = rows.iter().filter_map(named).collect();
    }
    Ok(report)
}

pub fn top(options: Options) -> Result<()> {
    let target = Target::open(options.pid)?;
    if options.prometheus || options.json && !options.threads {
        return print(
            target
                .report(Some(if options.json { Format::Json } else { Format::Prometheus }))?
                .as_bytes(),
        );
    }
    let (mut before, mut read_at) = (read(&target, options.threads)?, Instant::now());
    if options.json {
        return print(format!("{before}\n").as_bytes());
    }
    let is_live = stdout().is_terminal() && !options.once;
    let (keys, mut pause) = (is_live.then(Keys::take).flatten(), Duration::from_millis(250));
    loop {
        match &keys {
            Some(keys) if keys.wants_to_quit(pause) => return Ok(()),
            Some(_) => {}
            None => std::thread::sleep(pause),
        }
        let now = match read(&target, options.threads) {
            Err(_) if target.has_ended() && options.once => {
                return print(summary(&before, None).as_bytes());
            }
            Err(_) if target.has_ended() => {
                return print(format!("process {} has ended\n", options.pid).as_bytes());
            }
            reading => reading?,
        };
        let text = summary(&now, Some((&before, read_at.elapsed().as_secs_f64())));
        (before, read_at, pause) = (now, Instant::now(), Duration::from_secs(1));
        let text = if is_live {
            screen(&text)
        } else if options.once {
            text
        } else {
            text + "\n"
        };
        if !try_print(text.as_bytes())? || options.once {
            return Ok(());
        }
    }
}
