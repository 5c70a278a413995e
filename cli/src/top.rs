//! `slubmalloc top`.

use crate::output::{print, try_print};
use crate::summary::summary;
use crate::target::Target;
use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use std::io::{IsTerminal, stdin, stdout};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// Watch the heap of a running process
///
/// It works on any process that runs on this version of slubmalloc, and does not stop it. USE is
/// the part of a size's slabs that is live. The key q quits.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc top $(pidof server)
  slubmalloc top --once 2045
  slubmalloc top --json 2045 | jq .bytes")]
pub struct Options {
    /// Print one reading, with the rates of a quarter of a second, and exit
    #[arg(long)]
    once: bool,
    /// Print one reading as the statistics' JSON, and exit
    #[arg(long)]
    json: bool,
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

pub fn top(options: Options) -> Result<()> {
    let target = Target::open(options.pid)?;
    let ((line, mut before), mut read_at) = (target.read()?, Instant::now());
    if options.json {
        return print(line.as_bytes());
    }
    let is_live = stdout().is_terminal() && !options.once;
    let (keys, mut pause) = (is_live.then(Keys::take).flatten(), Duration::from_millis(250));
    loop {
        match &keys {
            Some(keys) if keys.wants_to_quit(pause) => return Ok(()),
            Some(_) => {}
            None => std::thread::sleep(pause),
        }
        let now = match target.read() {
            Err(_) if target.has_ended() && options.once => {
                return print(summary(&before, None).as_bytes());
            }
            Err(_) if target.has_ended() => {
                return print(format!("process {} has ended\n", options.pid).as_bytes());
            }
            reading => reading?.1,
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
