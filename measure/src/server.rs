//! One run of a server: it is started, loaded, left to settle, and stopped.

use crate::interrupt::{self, is_interrupted};
use crate::launch::{Launch, assist, wait};
use crate::results::{Figure, Run};
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// What the server has spent under the load, and has resident after settling.
pub const CPU_SECONDS: Figure = Figure::Reported("server_cpu_seconds");
pub const SETTLED_RSS: Figure = Figure::Reported("settled_rss_kib");

const STEP: Duration = Duration::from_millis(10);
/// A server is ready once it listens and has been idle for the first of these. One that does not listen
/// gets the second, and one that is never idle the third, or the fourth if it does not listen either.
const WAITS: [Duration; 4] = [
    Duration::from_millis(100),
    Duration::from_secs(2),
    Duration::from_secs(3),
    Duration::from_secs(30),
];
/// After this long, `SIGTERM` gives way to `SIGKILL`.
const MOST_TO_STOP: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Load {
    /// A shell command line. It runs on libc's allocator, with `SERVER_PID` set.
    pub line: OsString,
    pub settle: Duration,
}

/// The server and its descendants, as a process group.
#[derive(Clone, Copy)]
struct Group(Pid);

fn read(pid: i32, name: &str) -> String {
    String::from_utf8_lossy(&std::fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default())
        .into()
}

/// The field of `stat` with this number in proc(5).
fn stat_field(stat: &str, number: usize) -> Option<i64> {
    stat.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.parse().ok()
}

impl Group {
    fn members(self) -> Vec<i32> {
        let all = std::fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        all.filter(|&pid| stat_field(&read(pid, "stat"), 5) == Some(self.0.as_raw().into()))
            .collect()
    }

    /// With that of the children that they have waited for.
    fn cpu_seconds(self) -> f64 {
        let of = |pid: i32| {
            let own =
                nix::time::clock_getcpuclockid(Pid::from_raw(pid)).and_then(|clock| clock.now());
            let ticks: i64 =
                [16, 17].iter().filter_map(|&field| stat_field(&read(pid, "stat"), field)).sum();
            own.map_or(0.0, |time| Duration::from(time).as_secs_f64()) + ticks as f64 / 100.0
        };
        self.members().into_iter().map(of).sum()
    }

    fn kib(self, key: &str) -> f64 {
        let of = |pid: i32| {
            read(pid, "status").split_once(key)?.1.split_whitespace().next()?.parse::<f64>().ok()
        };
        self.members().into_iter().filter_map(of).sum()
    }

    /// Whether it has a socket that waits for connections or datagrams.
    fn listens(self) -> bool {
        // Each table, its column for the state, that of such a socket, and its column for the inode.
        let tables = [
            ("tcp", 3, "0A", 9),
            ("tcp6", 3, "0A", 9),
            ("udp", 3, "07", 9),
            ("udp6", 3, "07", 9),
            ("unix", 3, "00010000", 6),
        ];
        let mut waiting = Vec::new();
        for (table, state, wanted, inode) in tables {
            for line in read(self.0.as_raw(), &format!("net/{table}")).lines() {
                let words: Vec<_> = line.split_whitespace().collect();
                waiting.extend(
                    words
                        .get(inode)
                        .filter(|_| words[state] == wanted)
                        .map(|inode| format!("socket:[{inode}]")),
                );
            }
        }
        let files = self
            .members()
            .into_iter()
            .filter_map(|pid| std::fs::read_dir(format!("/proc/{pid}/fd")).ok())
            .flatten();
        files
            .filter_map(|file| file.ok()?.path().read_link().ok())
            .any(|target| waiting.iter().any(|socket| target == *socket))
    }

    fn has_exited(self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.0), flags) != Ok(WaitStatus::StillAlive)
    }

    /// Sleeps until `is_over`; fails if the server ends first, or the user interrupts.
    fn wait_until(self, mut is_over: impl FnMut() -> bool) -> Result<()> {
        loop {
            ensure!(!is_interrupted(), "interrupted");
            ensure!(
                !self.has_exited(),
                "the server has ended by itself; it must stay in the foreground until it is stopped"
            );
            if is_over() {
                return Ok(());
            }
            std::thread::sleep(STEP);
        }
    }

    fn wait_until_ready(self) -> Result<()> {
        let (start, mut busy_at, mut cpu, mut listening_at) =
            (Instant::now(), Instant::now(), 0.0, None);
        self.wait_until(|| {
            let now = self.cpu_seconds();
            if now - cpu > 0.005 {
                (busy_at, cpu) = (Instant::now(), now);
            }
            listening_at = listening_at.or_else(|| self.listens().then(Instant::now));
            match listening_at {
                Some(at) => busy_at.elapsed() >= WAITS[0] || at.elapsed() >= WAITS[2],
                None => busy_at.elapsed() >= WAITS[1] || start.elapsed() >= WAITS[3],
            }
        })
    }

    /// Says whether the server had ended already.
    fn stop(self) -> bool {
        let (had_ended, start) = (self.has_exited(), Instant::now());
        _ = killpg(self.0, Signal::SIGTERM);
        while !self.has_exited() && start.elapsed() < MOST_TO_STOP {
            std::thread::sleep(STEP);
        }
        _ = killpg(self.0, Signal::SIGKILL);
        had_ended
    }
}

impl Load {
    /// Runs the load, and gives its time.
    fn drive(&self, server: Group, timeout: Option<Duration>) -> Result<Duration> {
        let mut command = Command::new("sh");
        command
            .arg("-c")
            .arg(&self.line)
            .env("SERVER_PID", server.0.to_string())
            .stdout(Stdio::null());
        let start = Instant::now();
        assist(&mut command, timeout).context("--load failed").map(|()| start.elapsed())
    }

    fn measure(&self, server: Group, timeout: Option<Duration>) -> Result<Run> {
        server.wait_until_ready()?;
        let cpu = server.cpu_seconds();
        let seconds = self.drive(server, timeout)?.as_secs_f64();
        let (cpu, peak, loaded_at) =
            (server.cpu_seconds() - cpu, server.kib("VmHWM:"), Instant::now());
        server.wait_until(|| loaded_at.elapsed() >= self.settle)?;
        let figures = [(CPU_SECONDS, cpu), (SETTLED_RSS, server.kib("VmRSS:"))];
        let reported = figures
            .into_iter()
            .filter_map(|(figure, value)| Some((figure.reported_name()?.into(), value)))
            .collect();
        Ok(Run {
            seconds,
            peak_rss_kib: peak.max(server.kib("VmHWM:")) as u64,
            reported,
            ..Run::default()
        })
    }

    pub(crate) fn run(&self, mut launch: Launch, timeout: Option<Duration>) -> Result<(Pid, Run)> {
        launch.command.process_group(0);
        // SAFETY: it makes one system call. Outside our group, the server would outlive our being killed.
        unsafe { launch.command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)) };
        let server = Group(launch.spawn()?);
        let measured = self.measure(server, timeout);
        let had_ended = server.stop();
        let exit = wait(server.0)?;
        interrupt::pass_on_to(None);
        match (measured, launch.result(&exit, Duration::ZERO)) {
            (_, Err(error)) if had_ended => bail!("the server has failed: {error:#}"),
            (measured, _) => Ok((server.0, Run { page_faults: exit.page_faults(), ..measured? })),
        }
    }
}
