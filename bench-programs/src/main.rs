//! Runs the real programs and the patterns under every allocator. `scripts/bench` starts it.

mod report;
mod targets;
mod workloads;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use slubmalloc_measure::{BACKENDS, Contestant, Race, Results, Row};
use std::collections::HashSet;
use std::path::PathBuf;
use std::process::ExitCode;
use workloads::{Builder, Workload};

/// The default backend with a tool switched on. These run only if `--with` names them.
const INSPECTING: [(&str, &str, &str); 3] = [
    ("FZP", "SLUBMALLOC_DEBUG", "FZP"),
    ("FZPU", "SLUBMALLOC_DEBUG", "FZPU"),
    ("profile", "SLUBMALLOC_PROFILE", "/dev/null"),
];

/// Compares slubmalloc with other allocators on real programs and on patterns.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Options {
    /// More allocators to measure
    #[arg(value_name = "NAME=path.so", value_parser = Contestant::parse)]
    extra: Vec<Contestant>,
    /// About a minute: one round of some workloads, without our other backends
    #[arg(long)]
    quick: bool,
    /// Only the workloads with one of these names, or in one of these groups (real, pattern)
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<String>,
    /// Only these allocators, beside glibc and any given as NAME=path.so; FZP, FZPU and profile
    /// are the default backend with that tool on
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    with: Vec<String>,
    /// Runs of each workload under each allocator [default: 5]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Leave out the runs that time single calls
    #[arg(long)]
    no_latency: bool,
    /// Where results.json and the plots go [default: target/bench]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Measure nothing; print the tables and draw the plots of stored results
    #[arg(long, value_name = "results.json")]
    from: Option<PathBuf>,
    #[arg(long, hide = true, default_value = "target")]
    target: PathBuf,
}

fn contestants(options: &Options) -> Result<Vec<Contestant>> {
    let built =
        |name: &str| Contestant::new(name, options.target.join(format!("bench/lib{name}.so")));
    let mut all: Vec<_> = BACKENDS
        .map(|name| Contestant::backend(name, &options.target.join("release/libslubmalloc.so")))
        .into();
    // A page for each small block would exhaust the machine on the real programs.
    all[BACKENDS.len() - 1].variables.push(("SLUBMALLOC_LIMIT".into(), "1G".into()));
    let library = all[0].library.clone();
    all.extend(INSPECTING.map(|(name, variable, value)| Contestant {
        variables: vec![(variable.into(), value.into())],
        ..Contestant::new(name, &library)
    }));
    all.extend(
        Contestant::installed()
            .into_iter()
            .filter(|peer| ["jemalloc", "tcmalloc"].contains(&peer.name.as_str())),
    );
    all.extend(["mimalloc", "snmalloc"].map(built));
    let mut unasked = INSPECTING.map(|(name, ..)| name).to_vec();
    unasked.extend(BACKENDS[1..].iter().filter(|_| options.quick));
    Contestant::choose(all, &options.with, &unasked, &options.extra)
}

fn measure(options: &Options) -> Result<Results> {
    let (contestants, builder) =
        (contestants(options)?, Builder::new(&options.target.join("bench"))?);
    let mut workloads = builder.workloads()?;
    let names: Vec<_> = workloads.iter().map(|workload| workload.name.as_str()).collect();
    for word in &options.only {
        ensure!(
            workloads.iter().any(|w| w.answers_to(word)),
            "no workload is called {word}; there are {}",
            names.join(", ")
        );
    }
    workloads.retain(|w| {
        options.only.iter().any(|word| w.answers_to(word))
            || options.only.is_empty() && (w.quick || !options.quick)
    });
    let rounds = usize::from(options.rounds.unwrap_or(if options.quick { 1 } else { 5 }));
    let with_latency = |workload: &Workload| {
        workload.latency.clone().filter(|_| !options.no_latency && !options.quick)
    };
    let mut programs = HashSet::new();
    let plan: Vec<_> = workloads
        .iter()
        .map(|w| (w, programs.insert(&w.job.words[0]), rounds * w.repeats))
        .collect();
    let runs = plan.iter().map(|&(w, prove, rounds)| {
        rounds + usize::from(prove) + usize::from(with_latency(w).is_some())
    });
    let race = Race::new(runs.sum::<usize>() * contestants.len());
    let mut rows = Vec::new();
    for (workload, prove, rounds) in plan {
        let (name, group) = (workload.name.clone(), workload.group);
        let mut entrants = contestants.clone();
        if group == workloads::STARTUP {
            entrants.push(builder.empty_library()?);
        }
        let cells =
            race.run(&name, &workload.job, &entrants, rounds, prove && group != workloads::STARTUP);
        if let Some(job) = with_latency(workload) {
            let cells = race.run(&format!("{name}, latency"), &job, &contestants, 1, false);
            rows.push(Row { name: name.clone(), group: workloads::LATENCY.into(), cells });
        }
        rows.push(Row { name, group: group.into(), cells });
    }
    Ok(Results::new(rows))
}

fn main() -> ExitCode {
    let Err(error) = run(Options::parse()) else { return ExitCode::SUCCESS };
    eprintln!("scripts/bench: {error:#}");
    ExitCode::FAILURE
}

fn run(options: Options) -> Result<()> {
    let out = options.out.clone().unwrap_or(options.target.join("bench"));
    std::fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let results = options.from.as_deref().map_or_else(|| measure(&options), Results::load)?;
    print!("{}{}", report::tables(&results), targets::table(&results));
    let json = options.from.is_none().then(|| ("results.json".into(), results.to_json()));
    for (name, contents) in json.into_iter().chain(report::plots(&results)?) {
        let path = out.join(name);
        std::fs::write(&path, contents)
            .with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("wrote {}", path.display());
    }
    Ok(())
}
