//! One run of one program.

use crate::{Contestant, Preload, Run};
use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

/// A program to measure.
#[derive(Clone, Default)]
pub struct Job {
    pub words: Vec<OsString>,
    pub variables: Vec<(String, String)>,
    /// Its standard input; empty if none.
    pub input: Option<PathBuf>,
    /// A command that loads the program, a server, and then tells it to stop. It runs on glibc.
    pub client: Vec<OsString>,
    /// Whether lines of "name number" on its standard output are figures.
    pub reports: bool,
    pub timeout: Option<Duration>,
}

/// `wait4`, which neither std nor nix wraps.
fn wait(pid: Pid) -> Result<(ExitStatus, libc::rusage)> {
    // SAFETY: zeroes are a valid `rusage`, and the call writes only the two locals.
    unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed());
        nix::errno::Errno::result(libc::wait4(pid.as_raw(), &mut status, 0, &mut usage))?;
        Ok((ExitStatus::from_raw(status), usage))
    }
}

fn contents(file: &mut File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Job {
    pub fn new<T: Into<OsString>>(words: impl IntoIterator<Item = T>) -> Job {
        Job { words: words.into_iter().map(Into::into).collect(), ..Job::default() }
    }

    /// Runs the program once, unmeasured, and checks with the loader that `contestant` serves it.
    pub fn prove(&self, contestant: &Contestant) -> Result<()> {
        let logs = tempfile::tempdir()?;
        let mut job = self.clone();
        job.variables.push(("LD_DEBUG".into(), "bindings".into()));
        job.variables
            .push(("LD_DEBUG_OUTPUT".into(), logs.path().join("log").display().to_string()));
        let (pid, _) = job.execute(contestant)?;
        let log = std::fs::read(logs.path().join(format!("log.{pid}"))).unwrap_or_default();
        contestant
            .check_bindings(&String::from_utf8_lossy(&log))
            .context("does not serve the program")
    }

    pub fn run(&self, contestant: &Contestant) -> Result<Run> {
        Ok(self.execute(contestant)?.1)
    }

    fn execute(&self, contestant: &Contestant) -> Result<(Pid, Run)> {
        let (mut output, mut errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).env("LD_PRELOAD", Preload::value(&contestant.library));
        command.envs(self.variables.iter().chain(&contestant.variables).cloned());
        command.stdin(
            self.input.as_ref().map(File::open).transpose()?.map_or(Stdio::null(), Stdio::from),
        );
        command.stdout(if self.reports { output.try_clone()?.into() } else { Stdio::null() });
        command.stderr(errors.try_clone()?);
        // SAFETY: the hook does nothing. It makes std use `fork`: after `vfork`, the kernel would
        // count our own peak memory as the child's.
        unsafe { command.pre_exec(|| Ok(())) };

        let started = Instant::now();
        let child =
            command.spawn().with_context(|| format!("cannot run {}", self.words[0].display()))?;
        let pid = Pid::from_raw(child.id() as i32);
        let (done, finished) = channel::<()>();
        let watchdog = self.timeout.map(|limit| {
            let expired = move || finished.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
            std::thread::spawn(move || expired() && kill(pid, Signal::SIGKILL).is_ok())
        });
        let loaded = self.client.split_first().is_none_or(|(client, arguments)| {
            let status = Command::new(client)
                .args(arguments)
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .status();
            status.is_ok_and(|status| status.success())
        });
        if !loaded {
            kill(pid, Signal::SIGKILL)?;
        }
        let (status, usage) = wait(pid)?;
        let seconds = started.elapsed().as_secs_f64();
        drop(done);
        if watchdog.is_some_and(|watchdog| watchdog.join().unwrap_or(false)) {
            bail!("timed out");
        }
        if !status.success() {
            let errors = contents(&mut errors)?;
            let last = errors.lines().rfind(|line| !line.trim().is_empty());
            bail!(
                "{status}{}",
                last.map_or(String::new(), |line| format!(": {}", line.escape_debug()))
            );
        }
        let figure = |line: &str| {
            line.split_once(' ').and_then(|(name, value)| Some((name.into(), value.parse().ok()?)))
        };
        let reported = contents(&mut output)?.lines().filter_map(figure).collect();
        let page_faults = (usage.ru_minflt + usage.ru_majflt) as u64;
        Ok((pid, Run { seconds, peak_rss_kib: usage.ru_maxrss as u64, page_faults, reported }))
    }
}
