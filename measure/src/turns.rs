//! Runs a program under a few contestants at once, of which only one is on the processors at a
//! time. They change places 200 times a second, so a slow spell of the machine falls on all alike.
//!
//! Each is a process group that is stopped between its turns, and its time is the sum of those. So
//! this suits a program that computes, and whose copies can run side by side. One that waits for a
//! clock or for another process gets on while it is stopped, and seems faster than it is.

use crate::contestant::Contestant;
use crate::interrupt::is_interrupted;
use crate::launch::{Exit, Launch, wait};
use crate::process::Job;
use crate::results::Run;
use anyhow::{Result, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::os::unix::process::CommandExt;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_millis(5);
/// With more at once, each one's clock runs so far ahead of its work that an allocator returns
/// memory which it would otherwise have kept.
pub const MOST_AT_ONCE: usize = 3;

/// A program that has been started.
struct Runner {
    launch: Launch,
    group: Pid,
    exit: Receiver<Result<Exit>>,
    /// The length of its turns so far, and when the last one ended.
    time: Duration,
    stopped_at: Instant,
    has_ended: bool,
}

impl Runner {
    /// Its first turn has begun.
    fn start(job: &Job, contestant: &Contestant) -> Result<(Runner, Instant)> {
        let mut launch = job.set_up(contestant)?;
        launch.command.process_group(0);
        let began = Instant::now();
        let (group, (sender, exit)) = (launch.spawn()?, channel());
        std::thread::spawn(move || _ = sender.send(wait(group)));
        let time = Duration::ZERO;
        Ok((Runner { launch, group, exit, time, stopped_at: began, has_ended: false }, began))
    }

    /// Begins a turn. A process that is exiting cannot be stopped, so if it has ended meanwhile, it
    /// has been running since its last turn.
    fn resume(&mut self) -> (Instant, Option<Result<Exit>>) {
        if let Ok(exit) = self.exit.try_recv() {
            return (self.stopped_at, Some(exit));
        }
        let began = Instant::now();
        _ = killpg(self.group, Signal::SIGCONT);
        (began, None)
    }

    /// Ends the turn that `began`, in which the program may already have had its `exit`. Gives the
    /// run if that was its last turn.
    fn finish_turn(
        &mut self,
        began: Instant,
        exit: Option<Result<Exit>>,
        timeout: Option<Duration>,
    ) -> Result<Option<Run>> {
        if let Some(exit) = exit.or_else(|| self.exit.recv_timeout(TURN).ok()) {
            self.has_ended = true;
            // It may have left processes behind, which must not stay stopped.
            _ = killpg(self.group, Signal::SIGCONT);
            let exit = exit?;
            let time = self.time + exit.at.saturating_duration_since(began);
            return self.launch.result(&exit, time).map(Some);
        }
        _ = killpg(self.group, Signal::SIGSTOP);
        self.stopped_at = Instant::now();
        self.time += self.stopped_at - began;
        ensure!(timeout.is_none_or(|limit| self.time < limit), "timed out");
        Ok(None)
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        if !self.has_ended && killpg(self.group, Signal::SIGKILL).is_ok() {
            _ = self.exit.recv();
        }
    }
}

/// Gives the program one turn, and starts it if need be.
fn take_turn(runner: &mut Option<Runner>, job: &Job, of: &Contestant) -> Result<Option<Run>> {
    if is_interrupted() {
        bail!("interrupted");
    }
    let (runner, (began, exit)) = match runner {
        Some(runner) => {
            let turn = runner.resume();
            (runner, turn)
        }
        None => {
            let (started, began) = Runner::start(job, of)?;
            (runner.insert(started), (began, None))
        }
    };
    runner.finish_turn(began, exit, job.timeout)
}

/// One run under each contestant. The one at index `first` has the first turn.
pub fn run(job: &Job, contestants: &[&Contestant], first: usize) -> Vec<Result<Run>> {
    let mut runners: Vec<Option<Runner>> = contestants.iter().map(|_| None).collect();
    let mut results: Vec<Option<Result<Run>>> = contestants.iter().map(|_| None).collect();
    for index in (0..contestants.len()).cycle().skip(first % contestants.len()) {
        if results.iter().all(Option::is_some) {
            break;
        }
        if results[index].is_none() {
            results[index] = take_turn(&mut runners[index], job, contestants[index]).transpose();
        }
        if results[index].is_some() {
            runners[index] = None;
        }
    }
    results.into_iter().flatten().collect()
}
