//! The workloads, and building them and their inputs.

use anyhow::{Context, Result, ensure};
use slubmalloc_measure::{Contestant, Job};
use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

pub const REAL: &str = "real";
pub const PATTERN: &str = "pattern";
pub const STARTUP: &str = "startup";
pub const LATENCY: &str = "latency";

const SOURCES: &str = env!("CARGO_MANIFEST_DIR");
const THREADED: [&str; 5] = ["random", "medium", "pipeline", "inherit", "sharing"];
const SINGLE: [&str; 8] =
    ["lifo", "fifo", "buffers", "grow", "phases", "fragment", "teardown", "scale"];
const QUICK: [&str; 9] =
    ["python", "perl", "lua", "sqlite", "lifo", "random-1", "medium-1", "pipeline-2", "grow"];

pub struct Workload {
    pub name: String,
    pub group: &'static str,
    pub job: Job,
    /// The same program, timing single calls.
    pub latency: Option<Job>,
    pub quick: bool,
    /// Runs for each round.
    pub repeats: usize,
}

impl Workload {
    fn new(name: &str, group: &'static str, job: Job) -> Workload {
        let job = Job { timeout: Some(Duration::from_secs(30)), ..job };
        Workload {
            name: name.into(),
            group,
            job,
            latency: None,
            quick: QUICK.contains(&name),
            repeats: 1,
        }
    }

    pub fn answers_to(&self, word: &str) -> bool {
        [self.group, &self.name, self.name.split('-').next().unwrap_or_default()].contains(&word)
    }
}

pub struct Builder {
    directory: PathBuf,
}

fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// A scheduling problem: tasks on machines that must not overlap, each within a window.
fn solver_input() -> String {
    let mut text = String::new();
    for round in 0..3 {
        let _ = writeln!(text, "(reset)");
        for task in 0..400 {
            let _ = writeln!(text, "(declare-const t{task} Int) (assert (<= 0 t{task} 100000))");
            for other in (task % 20..task).step_by(20).rev().take(6) {
                let (mine, theirs) = (1 + (task + round) % 9, 1 + other % 7);
                let _ = writeln!(
                    text,
                    "(assert (or (<= (+ t{task} {mine}) t{other}) (<= (+ t{other} {theirs}) t{task})))"
                );
            }
        }
        let _ = writeln!(
            text,
            "(apply (then simplify propagate-values solve-eqs tseitin-cnf))\n(check-sat)"
        );
    }
    text
}

/// Commands that write, grow and delete values of all kinds.
fn server_input() -> String {
    let mut text = String::new();
    for n in 0..90_000u64 {
        let (key, value) = (n * 7919 % 60_000, "v".repeat(20 + (n * 31 % 300) as usize));
        let _ = write!(
            text,
            "SET s{key} {value}\r\nHSET h{} f{key} {value}\r\nZADD z{} {n} m{key}\r\n",
            n % 500,
            n % 50
        );
        let _ =
            write!(text, "APPEND a{} xxxxxxxxxxxxxxxx\r\nDEL s{}\r\n", n % 3000, n * 13 % 60_000);
    }
    text
}

impl Builder {
    pub fn new(directory: &Path) -> Result<Builder> {
        std::fs::create_dir_all(directory)?;
        Ok(Builder { directory: directory.into() })
    }

    /// Compiles `source`, unless `name` is newer than everything in the source's folder.
    fn compile(&self, name: &str, source: &Path, flags: &[&str]) -> Result<PathBuf> {
        let (binary, modified) = (self.directory.join(name), |path: &Path| {
            path.metadata().and_then(|m| m.modified()).ok()
        });
        let mut siblings = source.parent().context("no folder")?.read_dir()?.flatten();
        if siblings.any(|file| modified(&file.path()) > modified(&binary)) {
            let compiler = if source.extension().is_some_and(|extension| extension == "cc") {
                "g++"
            } else {
                "gcc"
            };
            let strict = ["-O2", "-pthread", "-Wall", "-Wextra", "-Werror", "-o"];
            run(Command::new(compiler).arg(source).args(flags).args(strict).arg(&binary))?;
        }
        Ok(binary)
    }

    /// What any preloaded library costs at start-up.
    pub fn empty_library(&self) -> Result<Contestant> {
        let library = self.directory.join("libempty.so");
        run(Command::new("gcc").args(["-shared", "-x", "c", "/dev/null", "-o"]).arg(&library))?;
        Ok(Contestant::new("empty", library))
    }

    fn generate(&self, name: &str, contents: String) -> Result<OsString> {
        std::fs::write(self.directory.join(name), contents)?;
        Ok(self.directory.join(name).into())
    }

    fn real_programs(&self) -> Result<Vec<Workload>> {
        let file = |name: &str| OsString::from(format!("{SOURCES}/real/{name}"));
        let job = |command: &str, last: OsString| {
            Job::new(command.split(' ').map(OsString::from).chain([last]))
        };
        let python = Job {
            variables: [("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0")]
                .map(|(a, b)| (a.into(), b.into()))
                .into(),
            ..job("/usr/bin/python3", file("objects.py"))
        };
        let ask = |flag: &str| run(Command::new("g++").arg(flag));
        let compiler = format!(
            "{} -quiet -imultiarch {} -D_GNU_SOURCE -O1 -o /dev/null",
            ask("-print-prog-name=cc1plus")?,
            ask("-print-multiarch")?
        );
        let socket = std::env::temp_dir()
            .join(format!("slubmalloc-bench-{}.sock", std::process::id()))
            .into_os_string();
        let load =
            [file("load-redis"), socket.clone(), self.generate("redis.txt", server_input())?];
        let server = Job {
            client: load.into(),
            ..job("redis-server --port 0 --save  --unixsocket", socket)
        };
        let programs = [
            ("python", python),
            ("perl", job("/usr/bin/perl", file("hashes.pl"))),
            ("lua", job("lua5.4", file("trees.lua"))),
            ("ruby", job("/usr/bin/ruby", file("text.rb"))),
            (
                "sqlite",
                Job {
                    input: Some(file("database.sql").into()),
                    ..Job::new(["sqlite3", ":memory:"])
                },
            ),
            ("jq", job("jq -n -f", file("records.jq"))),
            ("compiler", job(&compiler, file("containers.cc"))),
            ("z3", job("z3", self.generate("schedule.smt2", solver_input())?)),
            (
                "containers",
                Job::new([self.compile("containers", Path::new(&file("containers.cc")), &[])?]),
            ),
            ("redis", server),
        ];
        Ok(programs.map(|(name, job)| Workload::new(name, REAL, job)).into())
    }

    fn pattern(&self, pattern: &str, name: &str, threads: usize) -> Result<Workload> {
        let source = PathBuf::from(format!("{SOURCES}/patterns/{pattern}.c"));
        let workload = |binary: &str, flag: &str| -> Result<Workload> {
            let binary = self.compile(binary, &source, &["-fno-builtin", flag])?;
            let job = Job {
                reports: true,
                ..Job::new([binary.into_os_string(), threads.to_string().into()])
            };
            Ok(Workload::new(name, PATTERN, job))
        };
        let latency = Some(workload(&format!("{pattern}-latency"), "-DLATENCY")?.job);
        Ok(Workload { latency, ..workload(&format!("{pattern}-pattern"), "-ULATENCY")? })
    }

    pub fn workloads(&self) -> Result<Vec<Workload>> {
        let mut all = self.real_programs()?;
        for pattern in SINGLE {
            all.push(self.pattern(pattern, pattern, 1)?);
        }
        for (pattern, threads) in
            THREADED.iter().flat_map(|pattern| [1, 2, 8, 64].map(|threads| (pattern, threads)))
        {
            all.push(self.pattern(pattern, &format!("{pattern}-{threads}"), threads)?);
        }
        let mut startup = self.pattern("startup", "startup", 1)?;
        startup.job.timeout = None;
        all.push(Workload { group: STARTUP, latency: None, repeats: 100, quick: true, ..startup });
        Ok(all)
    }
}
