//! `slubmalloc profile`.

use crate::explain::{self, Views};
use crate::output::{check_writable, write_file};
use crate::remote::{Mailbox, PATIENCE, Request, Target, Task, tasks};
use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use slubmalloc_measure::{catch_interrupt, is_interrupted};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Find out who holds the memory that a running process allocates
///
/// Samples its allocations for a while, and prints the stacks of those that are still live. The process
/// needs no setting beforehand, and is not stopped. Ctrl-C ends the wait early.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc profile $(pidof server) --seconds 30 --output heap.prof
  slubmalloc profile 2045 --keep --output before.prof
  slubmalloc profile 2045 --seconds 0 --by thread")]
pub struct Options {
    /// The process id
    pid: u32,
    /// How long to sample; with 0, sampling must be on already
    #[arg(long, default_value = "30", value_parser = crate::output::seconds)]
    seconds: Duration,
    /// Write the profile, for explain or google-pprof
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Leave sampling on, so that later calls see more; `set PID PROFILE=0` ends it
    #[arg(long)]
    keep: bool,
    #[command(flatten)]
    views: Views,
}

/// If this command is killed, the process stops sampling by itself this long after it would have.
const GRACE: Duration = Duration::from_secs(2);

/// Waits for `time`, and notes the threads that come and go. True if the process has taken `request`.
fn wait(
    target: &Target,
    request: &mut Request,
    time: Duration,
    seen: &mut BTreeMap<u64, Task>,
) -> Result<bool> {
    let style = ProgressStyle::with_template("{bar:30} {msg}").expect("the template is valid");
    let (start, bar) =
        (Instant::now(), ProgressBar::new(time.as_millis() as u64).with_style(style));
    let mut is_taken =
        request.wait(time.clamp(Duration::from_millis(300), Duration::from_millis(500)))?.is_some();
    while let Some(left) =
        time.checked_sub(start.elapsed()).filter(|_| !is_interrupted() && !target.has_ended())
    {
        is_taken = is_taken || request.answer()?.is_some();
        let doing = if is_taken { "sampling" } else { "waiting for a call from" };
        bar.set_message(format!(
            "{doing} process {}, {} s left; Ctrl-C ends it",
            target.pid(),
            left.as_secs_f64().ceil()
        ));
        bar.set_position(start.elapsed().as_millis() as u64);
        seen.extend(tasks(target.pid()));
        std::thread::sleep(left.min(Duration::from_millis(100)));
    }
    bar.finish_and_clear();
    ensure!(!target.has_ended(), "process {} has ended, and its samples with it", target.pid());
    Ok(is_taken || request.answer()?.is_some())
}

fn stop(mailbox: &Mailbox, pid: u32, id: &str) -> Result<()> {
    if mailbox.send(&[b"unsample", id.as_bytes()])?.wait(PATIENCE)?.is_none() {
        eprintln!(
            "slubmalloc: process {pid} makes no calls just now; its next call ends the sampling"
        );
    } else if mailbox.is_sampling()? {
        eprintln!(
            "slubmalloc: sampling stays on, as it was asked for before; `set {pid} PROFILE=0` ends it"
        );
    }
    Ok(())
}

pub fn profile(Options { pid, seconds, output, keep, views }: Options) -> Result<()> {
    output.iter().chain(views.files()).try_for_each(|path| check_writable(path))?;
    let target = Target::open(pid)?;
    let (mailbox, mut seen, id) = (target.mailbox()?, tasks(pid), fastrand::u32(..).to_string());
    let was_on = mailbox.is_sampling()?;
    ensure!(
        was_on || keep || !seconds.is_zero(),
        "process {pid} is not sampling; give --seconds a time"
    );
    if was_on {
        eprintln!("slubmalloc: sampling is on already, so the profile has earlier blocks too");
    }
    catch_interrupt();
    let lease_ms = if keep { 0 } else { (seconds + GRACE).as_millis() }.to_string();
    let names = if seen.values().any(|task| task.is_sandboxed) { "unnamed" } else { "named" };
    let mut request = mailbox.send(&["sample", &id, &lease_ms, names].map(str::as_bytes))?;
    let is_taken = wait(&target, &mut request, seconds, &mut seen)?;
    if !is_taken && !keep {
        request.withdraw()?;
    }
    if !is_taken && !was_on {
        let fate = if keep { "still stands" } else { "is withdrawn" };
        bail!("process {pid} has made no calls, so there is nothing to show; the request {fate}");
    }
    // For a process that has only changed its root, the kernel gives paths from ours.
    let root = std::fs::read_link(target.root()).unwrap_or_default();
    let name = |id: u32| Some(seen.get(&id.into())?.name.clone());
    let text = mailbox.profile(name, root.to_string_lossy().trim_end_matches('/'));
    let written =
        text.and_then(|text| output.map_or(Ok(()), |path| write_file(&path, &text)).map(|()| text));
    if is_taken && !keep {
        stop(&mailbox, pid, &id).unwrap_or_else(|error| eprintln!("slubmalloc: {error:#}"));
    }
    explain::show_live(&written?, &views, target.root().into())
}
