//! One run of one program.

use crate::contestant::{Contestant, Preload};
use crate::interrupt;
use crate::results::Run;
use anyhow::{Context, Result, ensure};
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
    /// A shell command line that runs before each run, unmeasured and on glibc.
    pub prepare: Option<OsString>,
    /// A command that loads the program, a server, and then tells it to stop. It runs on glibc,
    /// with `SERVER_PID` set. In its words and the program's, `@SCRATCH@` is a new, empty folder.
    pub client: Vec<OsString>,
    /// Whether lines of "name number" on the standard output of either are figures, and lines of
    /// "sample" and three numbers are samples.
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

/// Fails, with the last line of `errors`, unless `status` is success.
fn check(status: ExitStatus, errors: &str) -> Result<()> {
    let last = errors.lines().rfind(|line| !line.trim().is_empty());
    let printable = |line: &str| format!(": {}", line.replace(char::is_control, " "));
    ensure!(status.success(), "{status}{}", last.map_or(String::new(), printable));
    Ok(())
}

/// Runs a helper to its end.
fn assist(helper: &mut Command) -> Result<()> {
    let name = helper.get_program().display().to_string();
    let output =
        helper.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    check(output.status, &String::from_utf8_lossy(&output.stderr))
}

impl Job {
    pub fn new<T: Into<OsString>>(words: impl IntoIterator<Item = T>) -> Job {
        Job { words: words.into_iter().map(Into::into).collect(), ..Job::default() }
    }

    /// Runs the program once, and checks with the loader that `contestant` serves it. That takes
    /// time.
    pub fn run_proven(&self, contestant: &Contestant) -> Result<Run> {
        let logs = tempfile::tempdir()?;
        let mut job = self.clone();
        job.variables.push(("LD_DEBUG".into(), "bindings".into()));
        job.variables
            .push(("LD_DEBUG_OUTPUT".into(), logs.path().join("log").display().to_string()));
        let (pid, run) = job.execute(contestant)?;
        let log = std::fs::read(logs.path().join(format!("log.{pid}"))).unwrap_or_default();
        contestant
            .check_bindings(&String::from_utf8_lossy(&log))
            .context("does not serve the program")?;
        Ok(run)
    }

    pub fn run(&self, contestant: &Contestant) -> Result<Run> {
        Ok(self.execute(contestant)?.1)
    }

    fn execute(&self, contestant: &Contestant) -> Result<(Pid, Run)> {
        let (mut output, mut errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
        if let Some(line) = &self.prepare {
            assist(Command::new("sh").arg("-c").arg(line)).context("--prepare failed")?;
        }
        let scratch = self.reports.then(tempfile::tempdir).transpose()?;
        let in_scratch = |word: &OsString| match (&scratch, word.to_str()) {
            (Some(folder), Some(text)) => {
                text.replace("@SCRATCH@", &folder.path().to_string_lossy()).into()
            }
            _ => word.clone(),
        };
        let open = |path: &PathBuf| {
            File::open(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let mut command = Command::new(&self.words[0]);
        command
            .args(self.words[1..].iter().map(in_scratch))
            .env("LD_PRELOAD", Preload::value(&contestant.library));
        command.envs(self.variables.iter().chain(&contestant.variables).cloned());
        command
            .stdin(self.input.as_ref().map(open).transpose()?.map_or(Stdio::null(), Stdio::from));
        command.stdout(if self.reports { output.try_clone()?.into() } else { Stdio::null() });
        command.stderr(errors.try_clone()?);
        // SAFETY: the hook does nothing. It makes std use `fork`: after `vfork`, the kernel would
        // count our own peak memory as the child's.
        unsafe { command.pre_exec(|| Ok(())) };

        let started = Instant::now();
        let child =
            command.spawn().with_context(|| format!("cannot run {}", self.words[0].display()))?;
        let pid = Pid::from_raw(child.id() as i32);
        interrupt::pass_on_to(Some(pid));
        let (done, finished) = channel::<()>();
        let watchdog = self.timeout.map(|limit| {
            let expired = move || finished.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
            std::thread::spawn(move || expired() && kill(pid, Signal::SIGKILL).is_ok())
        });
        let loaded = self.client.split_first().map_or(Ok(()), |(client, arguments)| {
            let mut client = Command::new(client);
            client.args(arguments.iter().map(in_scratch)).env("SERVER_PID", pid.to_string());
            assist(client.stdout(output.try_clone()?)).context("its client failed")
        });
        if loaded.is_err() {
            kill(pid, Signal::SIGKILL)?;
        }
        let (status, usage) = wait(pid)?;
        let seconds = started.elapsed().as_secs_f64();
        interrupt::pass_on_to(None);
        drop(done);
        ensure!(!watchdog.is_some_and(|watchdog| watchdog.join().unwrap_or(false)), "timed out");
        loaded?;
        check(status, &contents(&mut errors)?)?;
        let sample = |line: &str| {
            let numbers = line.strip_prefix("sample ")?.split(' ').map(|word| word.parse().ok());
            numbers.collect::<Option<Vec<f64>>>()?.try_into().ok()
        };
        let figure = |line: &str| {
            line.split_once(' ').and_then(|(name, value)| Some((name.into(), value.parse().ok()?)))
        };
        let output = contents(&mut output)?;
        let reported = output.lines().filter_map(figure).collect();
        let samples = output.lines().filter_map(sample).collect();
        let page_faults = (usage.ru_minflt + usage.ru_majflt) as u64;
        Ok((
            pid,
            Run { seconds, peak_rss_kib: usage.ru_maxrss as u64, page_faults, reported, samples },
        ))
    }
}
