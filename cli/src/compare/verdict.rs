//! What the measurements say, as a table and in words.

use super::line::quote;
use slubmalloc_measure::{
    BACKENDS, Bar, CPU_SECONDS, Cell, Contestant, Figure, Panel, Preload, Row, SETTLED_RSS, plot,
};
use std::os::unix::ffi::OsStrExt;

/// Below this, starting the process is a large part of a run.
const SHORT_SECONDS: f64 = 0.05;

/// A column: its figure, its title, and whether it is a time. A server has four.
type Column = (Figure, &'static str, bool);

fn columns(row: &Row) -> Vec<Column> {
    if is_of_server(row) {
        return vec![
            (Figure::Seconds, "load's time", true),
            (CPU_SECONDS, "server's CPU", true),
            (Figure::PeakRss, "peak RSS", false),
            (SETTLED_RSS, "settled RSS", false),
        ];
    }
    vec![
        (Figure::Seconds, if row.in_turns { "mean time" } else { "best time" }, true),
        (Figure::PeakRss, "peak RSS", false),
    ]
}

fn is_of_server(row: &Row) -> bool {
    row.cells.iter().any(|cell| cell.best(SETTLED_RSS).is_some())
}

pub fn table(row: &Row) -> String {
    let base = row.base();
    let line = |cell: &Cell| {
        let texts = |&(figure, _, is_time): &Column| {
            let amount = |value: f64| {
                if is_time {
                    format!("{:.1} ms", value * 1e3)
                } else {
                    format!("{:.1} MiB", value / 1024.0)
                }
            };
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
        let missing = if cell.error.is_some() { "FAILED" } else { "not run" };
        let figures: Option<Vec<_>> = columns(row).iter().map(texts).collect();
        [
            vec![cell.contestant.clone()],
            figures.map_or(vec![missing.into()], |figures| figures.concat()),
        ]
        .concat()
    };
    let reach = if row.in_turns { "± is the 95% confidence interval. " } else { "" };
    let titles =
        columns(row).into_iter().flat_map(|column| [column.1.into(), format!("to {base}")]);
    let header: Vec<_> = ["allocator".into()].into_iter().chain(titles).collect();
    let table = slubmalloc_measure::table(header, row.cells.iter().map(line));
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
    let capital = |title: &str| title[..1].to_uppercase() + &title[1..];
    let panels: Vec<_> =
        columns(row).into_iter().map(|(figure, title, _)| panel(&capital(title), figure)).collect();
    plot(&panels, ["slubmalloc's backends", "other allocators"])
}

/// The best in `figure` of the allocators that surely beat libc's, and a line or two on that. The best
/// run may be a lucky one, so the best of all need not be among them.
fn winner<'a>(row: &'a Row, figure: Figure, title: &str, what: &str) -> Option<(&'a str, String)> {
    let (base, names) = (row.base(), row.cells.iter().map(|cell| cell.contestant.as_str()));
    let ratio = |name: &str| row.ratio(name, base, figure).unwrap_or(1.0);
    let best = names
        .clone()
        .filter(|name| row.beats(name, base, figure))
        .min_by(|a, b| ratio(a).total_cmp(&ratio(b)))?;
    let is_close = |other: &&str| {
        *other != best && row.best(other, figure).is_some() && !row.beats(best, other, figure)
    };
    let close: Vec<_> = names.filter(is_close).collect();
    let mut text = format!(
        "{title}: {best}, with {:.0}% less {what} than {base}.\n",
        100.0 * (1.0 - ratio(best))
    );
    if !close.is_empty() {
        let how = if figure == Figure::Seconds { "fast" } else { "good" };
        text += &format!("As {how}, within the noise: {}.\n", close.join(", "));
    }
    Some((best, text))
}

/// The conclusion, which ends with the line to paste. For a server that is the fastest, or failing that
/// the leanest after settling.
pub fn conclusion(row: &Row, contestants: &[Contestant], command: &[u8]) -> Vec<u8> {
    let contests = [
        (Figure::Seconds, "Fastest", "time"),
        (SETTLED_RSS, "Leanest after settling", "memory"),
        (CPU_SECONDS, "Least CPU", "CPU time"),
        (Figure::PeakRss, "Lowest peak", "memory"),
    ];
    let contests = &contests[..if is_of_server(row) { 4 } else { 1 }];
    let winners: Vec<_> = contests
        .iter()
        .filter_map(|&(figure, title, what)| winner(row, figure, title, what))
        .collect();
    let Some(chosen) =
        winners.first().and_then(|first| contestants.iter().find(|it| it.name == first.0))
    else {
        let how = if is_of_server(row) { "better" } else { "faster" };
        let text = format!(
            "No allocator is {how} than {} beyond the noise. Run the program as it is:\n",
            row.base()
        );
        return [text.as_bytes(), command, b"\n"].concat();
    };
    let text: String = winners.iter().map(|winner| winner.1.as_str()).collect();
    let mut text = format!("{text}To use {}:\nLD_PRELOAD=", chosen.name).into_bytes();
    text.extend(quote(Preload::value(&chosen.library).as_bytes()));
    text.extend(
        chosen.variables.iter().flat_map(|(name, value)| format!(" {name}={value}").into_bytes()),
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
