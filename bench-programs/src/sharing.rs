//! Counts of what threads share, which say more about many cores than times on a few do.

use anyhow::{Context, Result};
use slubmalloc_measure::{Cell, Contestant, Job};

/// The machine that the estimate is for. Each of its CPUs makes a call each microsecond, or as many
/// as the program does if that is fewer.
const CPUS: f64 = 64.0;
const CALL_NS: f64 = 1000.0;
/// The time that a cache line takes to pass between cores.
const PASS_NS: f64 = 100.0;
/// The fewest shards of any set of words that are no locks.
const WORD_SHARDS: f64 = 16.0;

pub const COUNTS: [&str; 4] = ["locks", "lock_waits", "shared_writes", "central_writes"];
/// The estimated share of the time, in percent, that the busiest lock or word is busy.
pub const BUSY: &str = "busy_percent";

/// Each count is for one call. All that is central counts as one word.
fn busy_share([locks, _, shared_writes, central_writes]: [f64; 4], call_ns: f64) -> f64 {
    let passes = central_writes.max(locks / CPUS).max(shared_writes / WORD_SHARDS);
    passes * CPUS * PASS_NS / call_ns.max(CALL_NS)
}

/// One run on `ours`, sharded for that machine, with its counts for each thousand calls as figures.
pub fn count(job: &Job, ours: &Contestant) -> Result<Cell> {
    let (file, mut job) = (tempfile::NamedTempFile::new()?, job.clone());
    job.variables.push(("SLUBMALLOC_CPUS".into(), CPUS.to_string()));
    job.variables.push(("SLUBMALLOC_STATS".into(), "json".into()));
    job.variables.push(("SLUBMALLOC_OUTPUT".into(), file.path().display().to_string()));
    let mut run = job.run(ours)?;
    // The program's helpers end before it does.
    let reports = serde_json::Deserializer::from_reader(file).into_iter::<serde_json::Value>();
    let statistics = reports.last().context("no statistics")??;
    let tiers = statistics["tiers"].as_object().context("no tiers")?.values();
    let calls: f64 =
        tiers.flat_map(|tier| [&tier["allocs"], &tier["frees"]]).filter_map(|n| n.as_f64()).sum();
    let mut counts = [0.0; COUNTS.len()];
    for (count, name) in counts.iter_mut().zip(COUNTS) {
        *count = statistics["threads"][name].as_f64().context("no counts")? / calls;
        run.reported.insert(name.into(), *count * 1000.0);
    }
    run.reported.insert(BUSY.into(), 100.0 * busy_share(counts, run.seconds * 1e9 / calls));
    Ok(Cell { runs: vec![run], ..Cell::new(&ours.name) })
}
