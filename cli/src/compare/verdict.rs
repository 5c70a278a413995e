//! What the measurements say, as a table and in words.

use super::line::quote;
use slubmalloc_measure::{BACKENDS, Bar, Cell, Contestant, Figure, Panel, Preload, Row, plot};
use std::os::unix::ffi::OsStrExt;

/// Below this, starting the process is a large part of a run.
const SHORT_SECONDS: f64 = 0.05;

pub fn table(row: &Row) -> String {
    let base = row.base();
    let line = |cell: &Cell| {
        let columns = |figure, amount: &dyn Fn(f64) -> String| {
            let name = cell.contestant.as_str();
            let (best, spread) = row.best(name, figure).zip(cell.spread(figure))?;
            let ratio = row.ratio(name, base, figure).filter(|_| name != base);
            let differs = row.beats(name, base, figure) || row.beats(base, name, figure);
            let mark = if differs { "" } else { "~" };
            if row.is_paired(figure) {
                let reach = row
                    .by_rounds(name, base)
                    .map(|[_, mean, high]| format!(" ±{:.3}", high - mean));
                let against =
                    ratio.map(|ratio| format!("{mark}{ratio:.3}{}", reach.unwrap_or_default()));
                return Some([amount(best), against.unwrap_or_default()]);
            }
            let against = ratio.map(|ratio| format!("{mark}{ratio:.2}"));
            Some([format!("{} +{:.0}%", amount(best), spread * 100.0), against.unwrap_or_default()])
        };
        let time = columns(Figure::Seconds, &|seconds| format!("{:.1} ms", seconds * 1e3));
        let memory = columns(Figure::PeakRss, &|kib| format!("{:.1} MiB", kib / 1024.0));
        let missing = if cell.error.is_some() { "FAILED" } else { "not run" };
        let figures =
            time.zip(memory).map_or(vec![missing.into()], |(time, memory)| [time, memory].concat());
        [vec![cell.contestant.clone()], figures].concat()
    };
    let (time, reach) = match row.in_turns {
        true => ("mean time", "± is the 95% confidence interval. "),
        false => ("best time", ""),
    };
    let to_base = format!("to {base}");
    let header = ["allocator", time, &to_base, "peak RSS", &to_base].map(String::from);
    let table = slubmalloc_measure::table(header.into(), row.cells.iter().map(line));
    format!(
        "{table}\n{reach}+n% is the spread of the runs above the best. ~ marks a difference that may be noise.\n\n"
    )
}

/// A line for each different error, and one if the runs are too short.
pub fn warnings(row: &Row) -> String {
    let base = row.base();
    let mut errors: Vec<(&str, Vec<&str>)> = Vec::new();
    for (error, name) in
        row.cells.iter().filter_map(|cell| Some((cell.error.as_deref()?, &cell.contestant)))
    {
        match errors.iter_mut().find(|known| known.0 == error) {
            Some(known) => known.1.push(name),
            None => errors.push((error, vec![name])),
        }
    }
    let failures =
        errors.iter().map(|(error, names)| format!("FAILED on {}: {error}\n", names.join(", ")));
    let short = row.best(base, Figure::Seconds).filter(|&seconds| seconds < SHORT_SECONDS).map(|seconds| {
        let ms = seconds * 1e3;
        format!("Warning: a run of {ms:.1} ms is too short to tell allocators apart. Give the program more to do.\n")
    });
    failures.chain(short).collect()
}

pub fn picture(row: &Row) -> anyhow::Result<String> {
    let base = row.base();
    let bar = |name: &str, figure| Bar {
        label: name.into(),
        ratio: row.ratio(name, base, figure).ok_or(row.failure(name, base)),
        stressed: BACKENDS.contains(&name),
    };
    let panel = |what: &str, figure| Panel {
        title: format!("{what}, {base} = 1"),
        bars: row.cells.iter().map(|cell| bar(&cell.contestant, figure)).collect(),
    };
    plot(
        &[panel("Time", Figure::Seconds), panel("Peak RSS", Figure::PeakRss)],
        ["slubmalloc's backends", "other allocators"],
    )
}

/// The conclusion, which ends with the line to paste. The cells are sorted, fastest first.
pub fn conclusion(row: &Row, contestants: &[Contestant], command: &[u8]) -> Vec<u8> {
    let base = row.base();
    // The best run may be a lucky one, so any allocator that is surely faster than libc will do.
    let beats_base = |cell: &&Cell| row.beats(&cell.contestant, base, Figure::Seconds);
    let entrant =
        |cell: &Cell| contestants.iter().find(|contestant| contestant.name == cell.contestant);
    let Some(winner) = row.cells.iter().find(beats_base).and_then(entrant) else {
        let text = format!(
            "No allocator is faster than {base} beyond the noise. Run the program as it is:\n"
        );
        return [text.as_bytes(), command, b"\n"].concat();
    };
    let is_close = |other: &&Cell| {
        other.contestant != winner.name
            && other.best(Figure::Seconds).is_some()
            && !row.beats(&winner.name, &other.contestant, Figure::Seconds)
    };
    let close: Vec<_> =
        row.cells.iter().filter(is_close).map(|cell| cell.contestant.as_str()).collect();
    let saved = 100.0 * (1.0 - row.ratio(&winner.name, base, Figure::Seconds).unwrap_or(1.0));
    let mut text = format!("Fastest: {}, with {saved:.0}% less time than {base}.\n", winner.name);
    if !close.is_empty() {
        text += &format!("As fast, within the noise: {}.\n", close.join(", "));
    }
    let mut text = format!("{text}To use {}:\nLD_PRELOAD=", winner.name).into_bytes();
    text.extend(quote(Preload::value(&winner.library).as_bytes()));
    text.extend(
        winner.variables.iter().flat_map(|(name, value)| format!(" {name}={value}").into_bytes()),
    );
    [&text, &b" "[..], command, b"\n"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use slubmalloc_measure::Run;

    fn conclusion_of(times: [(&str, f64); 3]) -> String {
        let run = |seconds| Run { seconds, ..Run::default() };
        let cell = |(name, seconds): (&str, f64)| Cell {
            runs: vec![run(seconds), run(seconds * 1.1)],
            ..Cell::new(name)
        };
        let row = Row { cells: times.map(cell).into(), ..Row::default() };
        let contestants =
            ["slub", "slob"].map(|name| Contestant::backend(name, "/lib/it's.so".as_ref()));
        String::from_utf8(conclusion(&row, &contestants, b"prog")).unwrap()
    }

    #[test]
    fn an_error_is_told_once_and_a_short_run_gets_a_warning() {
        let failed = |name| Cell { error: Some("timed out".into()), ..Cell::new(name) };
        let warnings_at = |seconds| {
            let base = Cell { runs: vec![Run { seconds, ..Run::default() }], ..Cell::new("glibc") };
            warnings(&Row { cells: vec![base, failed("a"), failed("b")], ..Row::default() })
        };
        assert_eq!(warnings_at(1.0), "FAILED on a, b: timed out\n");
        assert!(warnings_at(0.002).contains("2.0 ms is too short"));
    }

    #[test]
    fn the_conclusion_ends_with_the_line_to_paste() {
        let fastest = "Fastest: slub, with 50% less time than glibc.\n";
        let paste = "To use slub:\nLD_PRELOAD=\"/lib/it's.so\" SLUBMALLOC_BACKEND=slub prog\n";
        assert_eq!(
            conclusion_of([("slub", 1.0), ("slob", 1.5), ("glibc", 2.0)]),
            format!("{fastest}{paste}")
        );
        assert_eq!(
            conclusion_of([("slub", 1.0), ("slob", 1.1), ("glibc", 2.0)]),
            format!("{fastest}As fast, within the noise: slob.\n{paste}")
        );
        assert!(
            conclusion_of([("slub", 1.0), ("glibc", 1.1), ("slob", 2.0)])
                .ends_with("as it is:\nprog\n")
        );
    }
}
