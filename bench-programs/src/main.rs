//! Runs the workloads under every allocator. `scripts/bench` starts it.

mod builder;
mod contestants;
mod figures;
mod plots;
mod real;
mod report;
mod sharing;
mod targets;
mod workloads;

use anyhow::{Context, Result, ensure};
use builder::Builder;
use clap::Parser;
use contestants::OURS;
use slubmalloc_measure::{Contestant, Race, Results, Row, catch_interrupt, is_interrupted};
use std::collections::HashSet;
use std::path::PathBuf;
use std::process::ExitCode;
use workloads::{LATENCY, LIFE, MUSL, PAIR, SHARING, STALL, STARTUP, Workload};

/// Compares slubmalloc with other allocators on real programs, patterns and the lives of services.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Options {
    /// More allocators to measure; one called previous counts as an earlier build of ours
    #[arg(value_name = "NAME=path.so", value_parser = Contestant::parse)]
    extra: Vec<Contestant>,
    /// About a minute: one round of some workloads, without our other backends
    #[arg(long)]
    quick: bool,
    /// Only the workloads with one of these names, or in one of these groups (real, pattern, pair,
    /// musl, life, curve)
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<String>,
    /// Only these allocators, beside glibc and any given as NAME=path.so; FZP, FZPU, guard and
    /// profile are the default backend with that tool on
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    with: Vec<String>,
    /// Runs of each workload under each allocator [default: 5]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Let the allocators take turns of 5 ms in the workloads that only compute, which resolves far
    /// smaller differences
    #[arg(long)]
    turns: bool,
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

fn chosen_workloads(options: &Options, builder: &Builder) -> Result<Vec<Workload>> {
    let mut workloads = real::workloads(builder)?;
    workloads.extend(workloads::synthetic(builder)?);
    let named =
        workloads.iter().filter(|workload| !workload.answers_to("curve") && workload.group != PAIR);
    let names: Vec<_> = named.map(|workload| workload.name.as_str()).collect();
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
    Ok(workloads)
}

fn measure(options: &Options) -> Result<Results> {
    let all = contestants::choose(&options.target, &options.with, options.quick, &options.extra)?;
    let builder = Builder::new(&options.target.join("bench"))?;
    let workloads = chosen_workloads(options, &builder)?;
    let rounds = usize::from(options.rounds.unwrap_or(if options.quick { 1 } else { 5 }));
    let (mut programs, empty_library) = (HashSet::new(), builder.empty_library()?);
    let plan = workloads.iter().map(|workload| {
        let takes_part = |c: &&Contestant| {
            !options.with.is_empty() || contestants::takes_part(&c.name, workload.group)
        };
        let prove = programs.insert(&workload.job.words[0])
            && ![STARTUP, STALL, LIFE].contains(&workload.group);
        let latency = workload.latency.as_ref().filter(|_| !options.no_latency && !options.quick);
        let baseline = Some(&empty_library).filter(|_| workload.group == STARTUP);
        let mut entrants: Vec<_> = all.iter().filter(takes_part).chain(baseline).cloned().collect();
        if workload.group == MUSL {
            // The peers are built for glibc.
            entrants.retain(|entrant| entrant.name == OURS);
            entrants.insert(0, Contestant::libc(&workload.job.libc));
        }
        (workload, entrants, prove, latency)
    });
    let plan: Vec<_> = plan.collect();
    let runs = plan.iter().map(|(workload, entrants, prove, latency)| {
        entrants.len()
            * (workload.rounds(rounds) + usize::from(*prove) + usize::from(latency.is_some()))
    });
    let (race, mut rows) = (Race::new(runs.sum()), Vec::new());
    catch_interrupt();
    for (workload, entrants, prove, latency) in plan {
        let (name, job) = (&workload.name, &workload.job);
        let row = |group: &str, cells| Row {
            name: name.clone(),
            group: group.into(),
            cells,
            in_turns: false,
        };
        let in_turns = options.turns && workload.suits_turns();
        let cells = match workload.group {
            LIFE => race.run_together(name, job, &entrants),
            _ if in_turns => race.run_in_turns(name, job, &entrants, OURS, rounds, prove),
            _ => race.run(name, job, &entrants, workload.rounds(rounds), prove),
        };
        let latency =
            latency.map(|job| race.run(&format!("{name}, latency"), job, &entrants, 1, false));
        let ours = entrants.iter().find(|c| c.name == OURS && workload.counts_sharing);
        let counts = ours.filter(|_| !is_interrupted()).map(|ours| sharing::count(job, ours));
        if is_interrupted() {
            eprintln!("interrupted: these are the workloads before {name}");
            break;
        }
        rows.push(Row { in_turns, ..row(workload.group, cells) });
        rows.extend(latency.map(|cells| row(LATENCY, cells)));
        match counts.transpose() {
            Ok(cell) => rows.extend(cell.map(|cell| row(SHARING, vec![cell]))),
            Err(error) => eprintln!("cannot count what {name} shares: {error:#}"),
        }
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
    for (name, contents) in json.into_iter().chain(plots::all(&results)?) {
        let path = out.join(name);
        std::fs::write(&path, contents)
            .with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("wrote {}", path.display());
    }
    Ok(())
}
