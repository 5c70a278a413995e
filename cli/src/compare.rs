//! `slubmalloc compare`.

use crate::{library, program};
use anyhow::{Context, Result, bail, ensure};
use slubmalloc_measure::{
    BACKENDS, Cell, Contestant, Figure, Job, Panel, Race, Results, Row, plot, table,
};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const BASE: &str = "glibc";

/// Find the fastest allocator for a program
///
/// Runs the program many times: under glibc, slubmalloc's backends and the other allocators that
/// are installed, in turn. Its output is discarded, and it must exit with status 0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc compare -- python3 script.py
  slubmalloc compare --input queries.sql --svg sqlite.svg -- sqlite3 :memory:
  slubmalloc compare --with hybrid,jemalloc --add mine=./libmine.so -- ./program")]
pub struct Options {
    /// Measured runs under each allocator
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(3..))]
    runs: u16,
    /// Only these allocators, beside glibc [default: all but page, which needs a page for each block]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    with: Vec<String>,
    /// Another allocator to try
    #[arg(long, value_name = "NAME=path.so", value_parser = Contestant::parse)]
    add: Vec<Contestant>,
    /// The program's standard input in each run [default: empty]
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
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

/// A word as a shell takes it.
fn quote(word: &[u8]) -> Vec<u8> {
    shlex::bytes::try_quote(word).expect("arguments have no NUL").into_owned()
}

fn command_line(options: &Options) -> Vec<u8> {
    let words = options.words.iter().map(|word| quote(word.as_bytes()));
    let input =
        options.input.iter().flat_map(|path| [b"<".to_vec(), quote(path.as_os_str().as_bytes())]);
    words.chain(input).collect::<Vec<_>>().join(&b' ')
}

fn lines(row: &Row) -> Vec<Vec<String>> {
    let line = |cell: &Cell| {
        let columns = |figure, amount: &dyn Fn(f64) -> String| {
            let (best, spread) = cell.best(figure).zip(cell.spread(figure))?;
            let against = row.cell(BASE).filter(|_| cell.contestant != BASE).and_then(|base| {
                let differs = cell.beats(base, figure) || base.beats(cell, figure);
                Some(format!(
                    "{:.2}{}",
                    best / base.best(figure)?,
                    if differs { "" } else { " (tie)" }
                ))
            });
            Some([format!("{} +{:.0}%", amount(best), spread * 100.0), against.unwrap_or_default()])
        };
        let time = columns(Figure::Seconds, &|seconds| format!("{:.1} ms", seconds * 1e3));
        let memory = columns(Figure::PeakRss, &|kib| format!("{:.1} MiB", kib / 1024.0));
        let figures = time
            .zip(memory)
            .map_or(vec!["FAILED".into()], |(time, memory)| [time, memory].concat());
        [vec![cell.contestant.clone()], figures].concat()
    };
    row.cells.iter().map(line).collect()
}

/// The conclusion, which ends with the line to paste. The cells are sorted, fastest first.
fn verdict(row: &Row, contestants: &[Contestant], command: &[u8]) -> Vec<u8> {
    let fastest = &row.cells[0];
    let ties = |cell: &&Cell| cell.error.is_none() && !fastest.beats(cell, Figure::Seconds);
    let tied: Vec<_> =
        row.cells[1..].iter().filter(ties).map(|cell| cell.contestant.as_str()).collect();
    // The best run may be a lucky one, so any allocator that is surely faster than glibc will do.
    let winner = row
        .cells
        .iter()
        .find(|cell| row.cell(BASE).is_some_and(|base| cell.beats(base, Figure::Seconds)));
    let Some(winner) =
        winner.and_then(|cell| contestants.iter().find(|c| c.name == cell.contestant))
    else {
        return [
            b"No allocator is faster than glibc beyond the noise. Run the program as it is:\n",
            command,
            b"\n",
        ]
        .concat();
    };
    let others: Vec<_> = [fastest.contestant.as_str()]
        .into_iter()
        .chain(tied)
        .filter(|&name| name != winner.name && name != BASE)
        .collect();
    let tie = if others.is_empty() {
        String::new()
    } else {
        format!(", in a tie with {}", others.join(", "))
    };
    let mut text = format!("Fastest: {}{tie}. To use it:\nLD_PRELOAD=", winner.name).into_bytes();
    text.extend(quote(slubmalloc_measure::Preload::value(&winner.library).as_bytes()));
    text.extend(
        winner.variables.iter().flat_map(|(name, value)| format!(" {name}={value}").into_bytes()),
    );
    [&text, &b" "[..], command, b"\n"].concat()
}

fn write(path: &Path, contents: String) -> Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

pub fn compare(options: Options) -> Result<()> {
    program::check(&options.words[0])?;
    if let Some(input) = &options.input {
        ensure!(
            input.is_file(),
            "--input needs a file that can be read again and again: {}",
            input.display()
        );
    }
    for path in options.json.iter().chain(&options.svg) {
        let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
        tempfile::tempfile_in(folder)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let library = library::find()?;
    let all = BACKENDS
        .map(|name| Contestant::backend(name, &library))
        .into_iter()
        .chain(Contestant::installed());
    let contestants = Contestant::choose(all.collect(), &options.with, &["page"], &options.add)?;
    let (runs, command) = (usize::from(options.runs), command_line(&options));
    let job = Job {
        input: options.input.clone(),
        timeout: options.timeout.map(Duration::from_secs),
        ..Job::new(&options.words)
    };
    let name = String::from_utf8_lossy(&command).into_owned();
    let mut cells =
        Race::new((runs + 1) * contestants.len()).run(&name, &job, &contestants, runs, true);
    let time = |cell: &Cell| cell.best(Figure::Seconds).unwrap_or(f64::INFINITY);
    cells.sort_by(|a, b| time(a).total_cmp(&time(b)));
    let row = Row { name, group: "program".into(), cells };

    let header = ["allocator", "best time", "to glibc", "peak RSS", "to glibc"].map(String::from);
    let mut text = format!(
        "{}\n+n% is the spread of {runs} runs above the best.\n\n",
        table(header.into(), lines(&row))
    );
    for cell in &row.cells {
        text.extend(
            cell.error.as_ref().map(|error| format!("FAILED on {}: {error}\n", cell.contestant)),
        );
    }
    crate::print(text.as_bytes())?;
    if let Some(path) = &options.json {
        write(path, Results::new(vec![row.clone()]).to_json())?;
    }
    if let Some(path) = &options.svg {
        let bar = |name: &str, figure| {
            (name.to_owned(), row.ratio(name, BASE, figure), BACKENDS.contains(&name))
        };
        let panel = |what: &str, figure| Panel {
            title: format!("{what}, glibc = 1"),
            bars: row.cells.iter().map(|cell| bar(&cell.contestant, figure)).collect(),
        };
        write(path, plot(&[panel("Time", Figure::Seconds), panel("Peak RSS", Figure::PeakRss)])?)?;
    }
    if row.best(BASE, Figure::Seconds).is_none() {
        bail!("there is no result on glibc to compare with");
    }
    crate::print(&verdict(&row, &contestants, &command))
}

#[cfg(test)]
mod tests {
    use super::*;
    use slubmalloc_measure::Run;

    fn verdict_of(times: [(&str, f64); 3]) -> String {
        let run = |seconds| Run {
            seconds,
            peak_rss_kib: 1,
            page_faults: 1,
            reported: Default::default(),
        };
        let cell = |(name, seconds): (&str, f64)| Cell {
            runs: vec![run(seconds), run(seconds * 1.1)],
            ..Cell::new(name)
        };
        let row = Row { name: String::new(), group: String::new(), cells: times.map(cell).into() };
        let contestants =
            ["slub", "slob"].map(|name| Contestant::backend(name, Path::new("/lib/it's.so")));
        String::from_utf8(verdict(&row, &contestants, b"prog")).unwrap()
    }

    #[test]
    fn the_verdict_ends_with_the_line_to_paste() {
        let paste = "To use it:\nLD_PRELOAD=\"/lib/it's.so\" SLUBMALLOC_BACKEND=slub prog\n";
        assert_eq!(
            verdict_of([("slub", 1.0), ("slob", 1.5), ("glibc", 2.0)]),
            format!("Fastest: slub. {paste}")
        );
        assert_eq!(
            verdict_of([("slub", 1.0), ("slob", 1.1), ("glibc", 2.0)]),
            format!("Fastest: slub, in a tie with slob. {paste}")
        );
        assert!(
            verdict_of([("slub", 1.0), ("glibc", 1.1), ("slob", 2.0)])
                .ends_with("as it is:\nprog\n")
        );
    }
}
