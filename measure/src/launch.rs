//! Starting a program, waiting for it, and reading what it has left.

use crate::interrupt;
use crate::results::Run;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// How a program has ended, and when.
pub(crate) struct Exit {
    status: ExitStatus,
    usage: libc::rusage,
    pub at: Instant,
}

impl Exit {
    pub fn page_faults(&self) -> u64 {
        (self.usage.ru_minflt + self.usage.ru_majflt) as u64
    }
}

/// `wait4`, which neither std nor nix wraps.
pub(crate) fn wait(pid: Pid) -> Result<Exit> {
    // SAFETY: zeroes are a valid `rusage`, and the call writes only the two locals.
    unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed());
        nix::errno::Errno::result(libc::wait4(pid.as_raw(), &mut status, 0, &mut usage))?;
        Ok(Exit { status: ExitStatus::from_raw(status), usage, at: Instant::now() })
    }
}

fn contents(file: &mut File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Fails, with the last line of `errors`, unless `status` is success.
fn check(status: ExitStatus, errors: &str) -> Result<()> {
    let last = errors.lines().rfind(|line| !line.trim().is_empty());
    let printable = |line: &str| format!(": {}", line.replace(char::is_control, " "));
    ensure!(status.success(), "{status}{}", last.map_or(String::new(), printable));
    Ok(())
}

/// Kills `pid` if it is not told within `limit` that it need not, and says whether it has.
pub(crate) fn watchdog(pid: Pid, limit: Option<Duration>) -> impl FnOnce() -> bool {
    let (done, finished) = channel::<()>();
    let thread = limit.map(|limit| {
        let expired = move || finished.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
        std::thread::spawn(move || expired() && kill(pid, Signal::SIGKILL).is_ok())
    });
    move || {
        drop(done);
        thread.is_some_and(|thread| thread.join().unwrap_or(false))
    }
}

/// Runs a helper to its end.
pub(crate) fn assist(helper: &mut Command, timeout: Option<Duration>) -> Result<()> {
    let (name, mut errors) = (helper.get_program().display().to_string(), tempfile::tempfile()?);
    let mut child = helper
        .stdin(Stdio::null())
        .stderr(errors.try_clone()?)
        .spawn()
        .with_context(|| format!("cannot run {name}"))?;
    let pid = Pid::from_raw(child.id() as i32);
    let has_timed_out = watchdog(pid, timeout);
    interrupt::pass_on_to(Some(pid));
    let status = child.wait()?;
    interrupt::pass_on_to(None);
    ensure!(!has_timed_out(), "timed out");
    check(status, &contents(&mut errors)?)
}

/// One run of a job, with the files that it writes to.
pub(crate) struct Launch {
    pub command: Command,
    pub output: File,
    pub errors: File,
    pub scratch: Option<TempDir>,
}

impl Launch {
    pub fn in_scratch(&self, words: &[OsString]) -> Vec<OsString> {
        let place = |word: &OsString| match (&self.scratch, word.to_str()) {
            (Some(folder), Some(text)) => {
                text.replace("@SCRATCH@", &folder.path().to_string_lossy()).into()
            }
            _ => word.clone(),
        };
        words.iter().map(place).collect()
    }

    pub fn spawn(&mut self) -> Result<Pid> {
        let name = self.command.get_program().display().to_string();
        let child = self.command.spawn().with_context(|| format!("cannot run {name}"))?;
        Ok(Pid::from_raw(child.id() as i32))
    }

    /// The figures of a run that has taken `time`; fails if the program has.
    pub fn result(&mut self, exit: &Exit, time: Duration) -> Result<Run> {
        check(exit.status, &contents(&mut self.errors)?)?;
        let sample = |line: &str| {
            let numbers = line.strip_prefix("sample ")?.split(' ').map(|word| word.parse().ok());
            numbers.collect::<Option<Vec<f64>>>()?.try_into().ok()
        };
        let figure = |line: &str| {
            line.split_once(' ').and_then(|(name, value)| Some((name.into(), value.parse().ok()?)))
        };
        let output = contents(&mut self.output)?;
        Ok(Run {
            seconds: time.as_secs_f64(),
            peak_rss_kib: exit.usage.ru_maxrss as u64,
            page_faults: exit.page_faults(),
            reported: output.lines().filter_map(figure).collect(),
            samples: output.lines().filter_map(sample).collect(),
        })
    }
}
