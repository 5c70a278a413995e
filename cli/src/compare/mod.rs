//! `slubmalloc compare`.

mod input;
mod line;
mod verdict;

use crate::output::{check_writable, print, printable, write_file};
use crate::{library, program};
use anyhow::{Result, bail, ensure};
use slubmalloc_measure::{
    BACKENDS, Cell, Contestant, Figure, Job, Libc, Load, Race, Results, Row, catch_interrupt,
    is_interrupted,
};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

/// Find the fastest allocator for a program
///
/// Runs the program many times: under libc, slubmalloc's backends and the other allocators that
/// are installed, in turn. Its output is discarded, and it must exit with status 0. Ctrl-C
/// stops early and keeps the results so far.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc compare -- python3 script.py
  slubmalloc compare --turns --with hybrid,jemalloc -- xmllint --noout big.xml
  slubmalloc compare --svg sqlite.svg -- sqlite3 :memory: < queries.sql
  slubmalloc compare --prepare 'rm -f out.db' 'zcat dump.sql.gz | sqlite3 out.db'
  slubmalloc compare --load 'redis-benchmark -q -t set' --settle 10s -- redis-server
  slubmalloc compare --with hybrid,jemalloc --add mine=./libmine.so -- ./program")]
pub struct Options {
    /// Measured runs under each allocator
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(3..))]
    runs: u16,
    /// Run up to three copies at once, in turns of 5 ms. That resolves far smaller differences, if
    /// the program only computes and its copies do not get in each other's way
    #[arg(long, conflicts_with = "prepare")]
    turns: bool,
    /// A shell command line that loads the program, which is then a server. The load is timed, and the
    /// server is stopped with SIGTERM
    #[arg(long, value_name = "COMMAND", conflicts_with = "turns")]
    load: Option<OsString>,
    /// How long after the load to read the server's memory, such as 10s [default: 0]
    #[arg(long, value_name = "TIME", requires = "load", value_parser = crate::output::seconds)]
    settle: Option<Duration>,
    /// Only these allocators, beside libc [default: all but page, which needs a page for each
    /// block]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    with: Vec<String>,
    /// Another allocator to try
    #[arg(long, value_name = "NAME=path.so", value_parser = Contestant::parse)]
    add: Vec<Contestant>,
    /// A shell command line to run before each run, unmeasured
    #[arg(long, value_name = "COMMAND")]
    prepare: Option<OsString>,
    /// The program's standard input in each run [default: this command's, if it is redirected]
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Count a run that takes longer as failed
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    timeout: Option<u64>,
    /// Write all measurements as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a plot
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The program and its arguments, or one command line for sh
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

/// Fails on what would otherwise fail only after the runs.
fn check_files(options: &Options) -> Result<()> {
    if let Some(input) = &options.input {
        input::ensure_none("the standard input is redirected and --input is given: choose one")?;
        ensure!(
            input.is_file(),
            "--input needs a file that can be read again and again: {}",
            input.display()
        );
    }
    options.json.iter().chain(&options.svg).try_for_each(|path| check_writable(path))
}

fn mention_inherited_settings() {
    let variables =
        std::env::vars_os().map(|(name, value)| format!("{}={}", name.display(), value.display()));
    let tunes = |entry: &String| {
        ["SLUBMALLOC_", "MALLOC_", "MIMALLOC_", "TCMALLOC_", "GLIBC_TUNABLES=", "LD_PRELOAD="]
            .iter()
            .any(|start| entry.starts_with(start))
    };
    for entry in variables.filter(tunes) {
        let effect = if entry.starts_with("SLUBMALLOC_BACKEND=") {
            "is replaced by each backend's name"
        } else {
            "applies to the runs"
        };
        eprintln!("slubmalloc: note: {} is in the environment, and {effect}", printable(&entry));
    }
}

fn fastest_first(row: Row) -> Row {
    let time = |cell: &Cell| row.best(&cell.contestant, Figure::Seconds).unwrap_or(f64::INFINITY);
    let mut cells = row.cells.clone();
    cells.sort_by(|a, b| time(a).total_cmp(&time(b)));
    Row { cells, ..row }
}

pub fn compare(options: Options) -> Result<()> {
    let words = line::words(&options.words)?;
    let libc = program::check(&words[0])?;
    if let Libc::Musl { executable, .. } = &libc {
        ensure!(
            !program::defines_malloc(executable),
            "{} has a malloc of its own",
            executable.display()
        );
    }
    let base = libc.name();
    check_files(&options)?;
    let library = library::find()?;
    let all = BACKENDS
        .map(|name| Contestant::backend(name, &library))
        .into_iter()
        .chain(Contestant::installed(&libc));
    let contestants =
        Contestant::choose(&libc, all.collect(), &options.with, &["page"], &options.add)?;
    mention_inherited_settings();
    let redirected = if options.input.is_none() { input::take()? } else { None };
    let origin = redirected
        .as_ref()
        .and_then(|_| std::fs::read_link("/proc/self/fd/0").ok())
        .filter(|path| path.is_file());
    let command = line::for_shell(&words, options.input.as_deref().or(origin.as_deref()));
    let job = Job {
        input: options.input.clone().or(redirected.as_ref().map(|copy| copy.path().into())),
        libc,
        load: options
            .load
            .clone()
            .map(|line| Load { line, settle: options.settle.unwrap_or_default() }),
        prepare: options.prepare.clone(),
        timeout: options.timeout.map(Duration::from_secs),
        ..Job::new(&words)
    };
    let runs = usize::from(options.runs);
    catch_interrupt();
    let name = String::from_utf8_lossy(&command).into_owned();
    let race = Race::new((runs + 1) * contestants.len());
    let cells = match options.turns {
        true => race.run_in_turns(&name, &job, &contestants, base, runs, true),
        false => race.run(&name, &job, &contestants, runs, true),
    };
    drop(race);
    let row = fastest_first(Row { name, group: "program".into(), cells, in_turns: options.turns });

    let has_base = row.best(base, Figure::Seconds).is_some();
    let table = if has_base { verdict::table(&row) } else { String::new() };
    print((table + &verdict::warnings(&row)).as_bytes())?;
    if let Some(path) = &options.json {
        write_file(path, Results::new(vec![row.clone()]).to_json())?;
    }
    if let Some(path) = &options.svg {
        write_file(path, verdict::picture(&row)?)?;
    }
    if is_interrupted() {
        let rounds = row.cell(base).map_or(0, |base| base.runs.len());
        bail!("interrupted after {rounds} of {runs} runs on {base}; the results so far are kept");
    }
    ensure!(has_base, "there is no result on {base} to compare with");
    input::ensure_none(
        "the standard input came too late for the runs; put it in a file for --input",
    )?;
    print(&verdict::conclusion(&row, &contestants, &command))
}
