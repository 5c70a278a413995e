//! Tables and plots. Every figure is a ratio to glibc's in the same row.

use crate::workloads::{LATENCY, PATTERN, REAL, STARTUP};
use anyhow::Result;
use slubmalloc_measure::{Figure, Panel, Results, Row, geometric_mean, plot, table};

pub const OURS: &str = "hybrid";
pub const BASE: &str = "glibc";
pub const RSS_AFTER: Figure = Figure::Reported("rss_after_kib");

pub fn rows<'a>(results: &'a Results, group: &'a str) -> impl Iterator<Item = &'a Row> {
    results.rows.iter().filter(move |row| row.group == group)
}

pub fn names<'a>(results: &'a Results, group: &'a str) -> Vec<&'a str> {
    rows(results, group)
        .take(1)
        .flat_map(|row| &row.cells)
        .map(|cell| cell.contestant.as_str())
        .collect()
}

pub fn mean(results: &Results, group: &str, name: &str, figure: Figure) -> Option<f64> {
    geometric_mean(rows(results, group).map(|row| row.ratio(name, BASE, figure)))
}

/// How much longer a call takes with ten times the live blocks.
pub fn growth(results: &Results, name: &str) -> Option<f64> {
    let row = rows(results, PATTERN).find(|row| row.name == "scale")?;
    Some(
        row.best(name, Figure::Reported("ns_per_call_1m"))?
            / row.best(name, Figure::Reported("ns_per_call_100k"))?,
    )
}

fn number(value: Option<f64>, digits: usize) -> String {
    value.map_or("-".into(), |value| format!("{value:.digits$}"))
}

/// glibc's column has the figure itself, in units of `unit`.
fn ratios(results: &Results, group: &str, title: &str, figure: Figure, unit: f64) -> String {
    let names = names(results, group);
    let cell = |row: &Row, name: &str| {
        let spread = row
            .cell(name)
            .and_then(|cell| cell.spread(figure))
            .filter(|_| figure == Figure::Seconds);
        let value = if name == BASE {
            number(row.best(name, figure).map(|best| best / unit), 0)
        } else {
            number(row.ratio(name, BASE, figure), 2)
        };
        value + &spread.map_or(String::new(), |spread| format!(" +{:.0}%", spread * 100.0))
    };
    let line = |first: &str, cell: &dyn Fn(&str) -> String| {
        [first.into()].into_iter().chain(names.iter().map(|name| cell(name))).collect()
    };
    let body = rows(results, group).map(|row| line(&row.name, &|name| cell(row, name)));
    let means = line("geometric mean", &|name| number(mean(results, group, name, figure), 3));
    if names.is_empty() {
        String::new()
    } else {
        format!("{title}\n\n{}\n\n", table(line("", &str::to_owned), body.chain([means])))
    }
}

pub fn tables(results: &Results) -> String {
    let mut text = format!(
        "{} with {} cores. Ratios to glibc, whose own column has its figure.\n",
        results.cpu, results.cores
    );
    text += "Times are the best run; +n% is the spread of the runs above it.\n\n";
    for (group, title) in [(REAL, "Real programs"), (PATTERN, "Patterns")] {
        text += &ratios(results, group, &format!("{title}: time (ms)"), Figure::Seconds, 1e-3);
        text +=
            &ratios(results, group, &format!("{title}: peak RSS (MiB)"), Figure::PeakRss, 1024.0);
        text += &ratios(results, group, &format!("{title}: page faults"), Figure::PageFaults, 1.0);
    }
    text += &ratios(results, PATTERN, "Patterns: RSS after the frees (MiB)", RSS_AFTER, 1024.0);
    text += &ratios(
        results,
        LATENCY,
        "Patterns: p99.9 of a call (ns)",
        Figure::Reported("p999_ns"),
        1.0,
    );
    text += &ratios(results, STARTUP, "Start-up: time (µs)", Figure::Seconds, 1e-6);
    text += &ratios(results, STARTUP, "Start-up: RSS (KiB)", RSS_AFTER, 1.0);
    let growths: Vec<_> = names(results, PATTERN)
        .into_iter()
        .filter_map(|name| Some(format!("{name} {:.2}", growth(results, name)?)))
        .collect();
    if !growths.is_empty() {
        text += &format!(
            "Time per call at 1,000,000 live blocks over that at 100,000: {}\n\n",
            growths.join(", ")
        );
    }
    for row in results.rows.iter().filter(|row| row.group != LATENCY) {
        for cell in &row.cells {
            text.extend(
                cell.error
                    .as_ref()
                    .map(|error| format!("FAILED: {} on {}: {error}\n", row.name, cell.contestant)),
            );
        }
    }
    text
}

/// File names and their SVG.
pub fn plots(results: &Results) -> Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for (group, title) in [(REAL, "Real programs"), (PATTERN, "Patterns")] {
        let names = names(results, group);
        let means = |what: &str, figure| Panel {
            title: format!("{title}: {what}, glibc = 1"),
            bars: names
                .iter()
                .map(|&name| (name.into(), mean(results, group, name, figure), name == OURS))
                .collect(),
        };
        let against_best = |what: &str, figure| Panel {
            title: format!("{what} of {OURS}, the row's best peer = 1"),
            bars: rows(results, group)
                .map(|row| {
                    (
                        row.name.clone(),
                        crate::targets::against_best_peer(row, figure).map(|(ratio, _)| ratio),
                    )
                })
                .map(|(name, ratio)| (name, ratio, ratio.is_none_or(|ratio| ratio > 1.15)))
                .collect(),
        };
        if !names.is_empty() {
            files.push((
                format!("{group}.svg"),
                plot(&[means("time", Figure::Seconds), means("peak RSS", Figure::PeakRss)])?,
            ));
            files.push((
                format!("{group}-rows.svg"),
                plot(&[
                    against_best("Time", Figure::Seconds),
                    against_best("Peak RSS", Figure::PeakRss),
                ])?,
            ));
        }
    }
    Ok(files)
}
