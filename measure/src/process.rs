//! One run of one program.

use crate::contestant::{Contestant, Libc, Preload};
use crate::interrupt;
use crate::launch::{Launch, assist, wait, watchdog};
use crate::results::Run;
use crate::server::Load;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// A program to measure.
#[derive(Clone, Default)]
pub struct Job {
    pub words: Vec<OsString>,
    pub libc: Libc,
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
    /// With this the program is a server that is stopped by a signal, and only the load is timed.
    pub load: Option<Load>,
}

impl Job {
    pub fn new<T: Into<OsString>>(words: impl IntoIterator<Item = T>) -> Job {
        Job { words: words.into_iter().map(Into::into).collect(), ..Job::default() }
    }

    /// Whether copies of it can run side by side, as far as the job itself says.
    pub fn suits_turns(&self) -> bool {
        self.client.is_empty() && self.prepare.is_none() && self.load.is_none()
    }

    /// Runs the program once, and checks with the loader that `contestant` serves it. That takes
    /// time.
    pub fn run_proven(&self, contestant: &Contestant) -> Result<Run> {
        if let Libc::Musl { loader, executable } = &self.libc {
            contestant.check_listing(loader, executable).context("does not serve the program")?;
            return self.run(contestant);
        }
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

    /// Prepares a run under `contestant`.
    pub(crate) fn set_up(&self, contestant: &Contestant) -> Result<Launch> {
        if let Some(line) = &self.prepare {
            assist(Command::new("sh").arg("-c").arg(line).stdout(Stdio::null()), None)
                .context("--prepare failed")?;
        }
        let mut launch = Launch {
            command: Command::new(&self.words[0]),
            output: tempfile::tempfile()?,
            errors: tempfile::tempfile()?,
            scratch: self.reports.then(tempfile::tempdir).transpose()?,
        };
        let open = |path: &PathBuf| {
            File::open(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let arguments = launch.in_scratch(&self.words[1..]);
        let command = &mut launch.command;
        command.args(arguments).env("LD_PRELOAD", Preload::value(&contestant.library));
        command.envs(self.variables.iter().chain(&contestant.variables).cloned());
        command
            .stdin(self.input.as_ref().map(open).transpose()?.map_or(Stdio::null(), Stdio::from));
        command.stdout(if self.reports {
            launch.output.try_clone()?.into()
        } else {
            Stdio::null()
        });
        command.stderr(launch.errors.try_clone()?);
        // SAFETY: the hook does nothing. It makes std use `fork`: after `vfork`, the kernel would
        // count our own peak memory as the child's.
        unsafe { command.pre_exec(|| Ok(())) };
        Ok(launch)
    }

    fn execute(&self, contestant: &Contestant) -> Result<(Pid, Run)> {
        let mut launch = self.set_up(contestant)?;
        if let Some(load) = &self.load {
            return load.run(launch, self.timeout);
        }
        let started = Instant::now();
        let pid = launch.spawn()?;
        let has_timed_out = watchdog(pid, self.timeout);
        let loaded = self.client.split_first().map_or(Ok(()), |(client, arguments)| {
            let mut client = Command::new(client);
            client.args(launch.in_scratch(arguments)).env("SERVER_PID", pid.to_string());
            assist(client.stdout(launch.output.try_clone()?), None).context("its client failed")
        });
        if loaded.is_err() {
            kill(pid, Signal::SIGKILL)?;
        }
        interrupt::pass_on_to(Some(pid));
        let exit = wait(pid)?;
        interrupt::pass_on_to(None);
        ensure!(!has_timed_out(), "timed out");
        loaded?;
        Ok((pid, launch.result(&exit, exit.at - started)?))
    }
}
