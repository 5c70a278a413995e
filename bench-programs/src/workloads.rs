//! What a workload is, and those that are programs of our own: patterns, curves, stalls and
//! lives.

use crate::builder::{Builder, SOURCES};
use anyhow::Result;
use slubmalloc_measure::{Job, Libc};
use std::path::Path;
use std::time::Duration;

pub const REAL: &str = "real";
pub const PATTERN: &str = "pattern";
pub const PAIR: &str = "pair";
pub const MUSL: &str = "musl";
pub const STARTUP: &str = "startup";
pub const LATENCY: &str = "latency";
pub const STALL: &str = "stall";
pub const LIFE: &str = "life";
pub const SHARING: &str = "sharing";
/// The groups whose whole runs are timed, with their titles. The last is what `slubmalloc compare`
/// stores.
pub const TIMED: [(&str, &str); 5] = [
    (REAL, "Real programs"),
    (PATTERN, "Patterns"),
    (PAIR, "Pairs above 1 KiB"),
    (MUSL, "Patterns built for musl, over its own malloc"),
    ("program", "Your program"),
];
/// The curves, and what varies along each. A row's name is its value.
pub const CURVES: [(&str, &str); 3] =
    [("curve-size", "block size"), ("curve-set", "working set"), ("curve-threads", "threads")];

/// Each pattern, with the numbers of threads that it runs on if it has several.
const PATTERNS: [(&str, &[usize]); 24] = [
    ("lifo", &[]),
    ("fifo", &[]),
    ("batches", &[]),
    ("buffers", &[]),
    ("grow", &[]),
    ("strings", &[]),
    ("phases", &[]),
    ("fragment", &[]),
    ("teardown", &[]),
    ("scale", &[]),
    ("random", &[1, 2, 8, 64]),
    ("medium", &[1, 2, 8, 64]),
    ("pipeline", &[1, 2, 8, 64]),
    ("inherit", &[1, 2, 8, 64]),
    ("sharing", &[1, 2, 8, 64]),
    ("bulk", &[2, 8]),
    ("handoff", &[2, 8]),
    ("sweep", &[1, 2]),
    ("connections", &[2, 8]),
    ("relay", &[2, 8]),
    ("tensors", &[2, 8]),
    ("mixed", &[2, 8]),
    ("spectrum", &[2, 8]),
    ("exchange", &[2, 8]),
];
/// The least and the greatest size of each pair, and the numbers of live blocks.
const PAIR_SIZES: [(usize, usize); 6] = [
    (1100, 1100),
    (8192, 8192),
    (256 << 10, 256 << 10),
    (1025, 2048),
    (4096, 32 << 10),
    (1025, 256 << 10),
];
const PAIR_LIVES: [usize; 3] = [16, 1000, 20_000];
/// Each life's name, its program, and the `SIZE` that it is given.
const LIVES: [(&str, &str, usize); 8] = [
    ("burst", "burst", 0),
    ("documents", "documents", 0),
    ("store-large", "store", 2048),
    ("store-small", "store", 128),
    ("images", "images", 0),
    ("drift", "drift", 0),
    ("queue", "queue", 0),
    ("quiet", "quiet", 0),
];
/// The patterns that are also built for musl, with their threads.
const ON_MUSL: [(&str, usize); 9] = [
    ("lifo", 1),
    ("strings", 1),
    ("grow", 1),
    ("random", 1),
    ("medium", 1),
    ("random", 8),
    ("pipeline", 2),
    ("mixed", 8),
    ("connections", 8),
];
const STALLS: [&str; 3] = ["periodic", "expiry", "turnover"];
const QUICK: [&str; 9] =
    ["python", "perl", "lua", "sqlite", "lifo", "random-1", "medium-1", "pipeline-2", "grow"];

pub struct Workload {
    pub name: String,
    pub group: &'static str,
    pub job: Job,
    /// The same program, timing single calls.
    pub latency: Option<Job>,
    pub quick: bool,
    pub counts_sharing: bool,
}

impl Workload {
    pub fn new(name: &str, group: &'static str, job: Job) -> Workload {
        let seconds = match group {
            STARTUP => None,
            LIFE | MUSL => Some(300),
            _ => Some(30),
        };
        let job = Job { timeout: seconds.map(Duration::from_secs), ..job };
        let quick = QUICK.contains(&name) || group == STARTUP;
        Workload { name: name.into(), group, job, latency: None, quick, counts_sharing: false }
    }

    pub fn answers_to(&self, word: &str) -> bool {
        [self.group, &self.name]
            .iter()
            .any(|name| *name == word || name.split('-').next() == Some(word))
    }

    /// Whether it only computes. `scale` times its own parts by the clock.
    pub fn suits_turns(&self) -> bool {
        [REAL, PATTERN, PAIR].contains(&self.group)
            && self.job.suits_turns()
            && self.name != "scale"
    }

    /// How often it runs under each allocator in a benchmark of `rounds`.
    pub fn rounds(&self, rounds: usize) -> usize {
        match self.group {
            STARTUP => 100 * rounds,
            LIFE => 1,
            _ if self.answers_to("curve") || [STALL, MUSL].contains(&self.group) => rounds.min(3),
            _ => rounds,
        }
    }
}

pub fn synthetic(builder: &Builder) -> Result<Vec<Workload>> {
    // `kind` is pattern, musl, latency, stall or life.
    let job =
        |program: &str, kind: &str, threads: usize, variables: &[(&str, usize)]| -> Result<Job> {
            let folder = match kind {
                LIFE => "lives",
                STALL => "stalls",
                _ => "patterns",
            };
            let source = Path::new(SOURCES).join(format!("{folder}/{program}.c"));
            let flags = ["-fno-builtin", if kind == LATENCY { "-DLATENCY" } else { "-ULATENCY" }];
            let compiler = if kind == MUSL { "musl-gcc" } else { "gcc" };
            let binary =
                builder.compile_with(compiler, &format!("{program}-{kind}"), &source, &flags)?;
            let loader = format!("/lib/ld-musl-{}.so.1", std::env::consts::ARCH).into();
            let libc = if kind == MUSL {
                Libc::Musl { loader, executable: binary.clone() }
            } else {
                Libc::Glibc
            };
            let variables = variables
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_string()))
                .collect();
            Ok(Job {
                libc,
                reports: true,
                variables,
                ..Job::new([binary.into_os_string(), threads.to_string().into()])
            })
        };
    let mut all = Vec::new();
    for (pattern, counts) in PATTERNS {
        for &threads in if counts.is_empty() { &[1] } else { counts } {
            let name =
                if counts.is_empty() { pattern.into() } else { format!("{pattern}-{threads}") };
            let timed = Workload::new(&name, PATTERN, job(pattern, PATTERN, threads, &[])?);
            let latency =
                Some(Workload::new(&name, LATENCY, job(pattern, LATENCY, threads, &[])?).job);
            all.push(Workload { latency, counts_sharing: threads >= 8, ..timed });
        }
    }
    for ((low, high), live) in
        PAIR_SIZES.into_iter().flat_map(|sizes| PAIR_LIVES.map(|live| (sizes, live)))
    {
        let sizes = if low == high { low.to_string() } else { format!("{low} to {high}") };
        let job = job("pair", PATTERN, 1, &[("LOW", low), ("HIGH", high), ("LIVE", live)])?;
        all.push(Workload::new(&format!("{live} of {sizes} B"), PAIR, job));
    }
    for (pattern, threads) in ON_MUSL {
        all.push(Workload::new(
            &format!("musl {pattern}-{threads}"),
            MUSL,
            job(pattern, MUSL, threads, &[])?,
        ));
    }
    all.push(Workload::new("startup", STARTUP, job("startup", PATTERN, 1, &[])?));
    // Each point's curve and value, and its threads, block size and working set.
    let by_size = (3..=26)
        .map(|log| 1 << log)
        .map(|size: usize| (0, size, 1, size, (1000 * size).min(256 << 20)));
    let by_set =
        (0..=14).map(|log| ((100 << 10) << log).min(1 << 30)).map(|set| (1, set, 1, 0, set));
    let by_threads = (0..=6).map(|log| (2, 1 << log, 1 << log, 0, (1 << 20) << log));
    for (curve, value, threads, size, set) in by_size.chain(by_set).chain(by_threads) {
        let job = job("curve", PATTERN, threads, &[("SIZE", size), ("SET", set)])?;
        all.push(Workload::new(&value.to_string(), CURVES[curve].0, job));
    }
    for name in STALLS {
        all.push(Workload::new(name, STALL, job(name, STALL, 1, &[])?));
    }
    for (name, program, size) in LIVES {
        all.push(Workload::new(name, LIFE, job(program, LIFE, 1, &[("SIZE", size)])?));
    }
    Ok(all)
}
