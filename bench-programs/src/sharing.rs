//! Counts of what threads share, which say more about many cores than times on a few do.

use anyhow::{Context, Result};
use slubmalloc_measure::{Cell, Contestant, Job};

/// One run on `ours`, with its counts for each thousand calls as figures.
pub fn count(job: &Job, ours: &Contestant) -> Result<Cell> {
    let (file, mut job) = (tempfile::NamedTempFile::new()?, job.clone());
    job.variables.push(("SLUBMALLOC_STATS".into(), "json".into()));
    job.variables.push(("SLUBMALLOC_OUTPUT".into(), file.path().display().to_string()));
    let mut run = job.run(ours)?;
    // The program's helpers end before it does.
    let reports = serde_json::Deserializer::from_reader(file).into_iter::<serde_json::Value>();
    let statistics = reports.last().context("no statistics")??;
    let tiers = statistics["tiers"].as_object().context("no tiers")?.values();
    let calls: f64 =
        tiers.flat_map(|tier| [&tier["allocs"], &tier["frees"]]).filter_map(|n| n.as_f64()).sum();
    for name in ["locks", "lock_waits", "shared_writes"] {
        let count = statistics["threads"][name].as_f64().context("no counts")?;
        run.reported.insert(name.into(), count * 1000.0 / calls);
    }
    Ok(Cell { runs: vec![run], ..Cell::new(&ours.name) })
}
