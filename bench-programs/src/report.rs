//! The tables.

use crate::contestants::OURS;
use crate::figures::{
    P999, P9999_CPU, PER_CALL, PER_REQUEST, RSS_AFTER, WORST_CPU, by_rounds, growth, mean, names,
    rows,
};
use crate::sharing::{BUSY, COUNTS};
use crate::workloads::{CURVES, LATENCY, LIFE, PATTERN, SHARING, STALL, STARTUP, TIMED};
use slubmalloc_measure::{Figure, Results, Row, table};

fn number(value: Option<f64>, digits: usize) -> String {
    value.map_or("-".into(), |value| format!("{value:.digits$}"))
}

fn line<'a>(first: &str, names: &[&'a str], cell: impl Fn(&'a str) -> String) -> Vec<String> {
    [first.into()].into_iter().chain(names.iter().copied().map(cell)).collect()
}

fn titled(title: &str, columns: &[&str], lines: Vec<Vec<String>>) -> String {
    if lines.is_empty() || columns.is_empty() {
        return String::new();
    }
    format!("{title}\n\n{}\n\n", table(line("", columns, str::to_owned), lines))
}

/// libc's column has the figure itself, in units of `unit`.
fn ratios(results: &Results, group: &str, title: &str, figure: Figure, unit: f64) -> String {
    let names = names(results, group);
    let cell = |row: &Row, name: &str| {
        let spread = row
            .cell(name)
            .and_then(|cell| cell.spread(figure))
            .filter(|_| figure == Figure::Seconds && !row.in_turns);
        // Ours has paced every heat, so each ratio is surest against that.
        let reach = row.by_rounds(name, OURS).filter(|_| row.is_paired(figure) && name != OURS);
        let value = if name == row.base() {
            number(row.best(name, figure).map(|best| best / unit), 0)
        } else {
            number(row.ratio(name, row.base(), figure), 2)
        };
        value
            + &spread.map_or(String::new(), |spread| format!(" +{:.0}%", spread * 100.0))
            + &reach.map_or(String::new(), |[_, mean, high]| {
                format!(" ±{:.0}%", (high / mean - 1.0) * 100.0)
            })
    };
    let body = rows(results, group).map(|row| line(&row.name, &names, |name| cell(row, name)));
    let means =
        line("geometric mean", &names, |name| number(mean(results, group, name, figure), 3));
    titled(title, &names, body.chain([means]).collect())
}

/// Every column has the figure itself.
fn amounts(results: &Results, group: &str, title: &str, figure: Figure, unit: f64) -> String {
    let names = names(results, group);
    let row = |row: &Row| {
        line(&row.name, &names, |name| number(row.best(name, figure).map(|n| n / unit), 1))
    };
    let has_it = |row: &&Row| names.iter().any(|name| row.best(name, figure).is_some());
    titled(title, &names, rows(results, group).filter(has_it).map(row).collect())
}

fn intervals(results: &Results, group: &str, title: &str) -> String {
    let row = |name: &str| {
        let [low, mean, high] = by_rounds(results, group, name).filter(|_| name != OURS)?;
        Some(vec![name.into(), format!("{mean:.3}"), format!("{low:.3} to {high:.3}")])
    };
    let title = format!("{title}: time of {OURS} over each other's, by all rounds");
    titled(
        &title,
        &["mean", "95% confidence"],
        names(results, group).into_iter().filter_map(row).collect(),
    )
}

fn sharing(results: &Results) -> String {
    let columns = [&COUNTS[..], &[BUSY]].concat();
    let row = |row: &Row| {
        line(&row.name, &columns, |name| number(row.best(OURS, Figure::Reported(name)), 2))
    };
    titled(
        &format!(
            "What threads share in {OURS}, for each 1,000 calls, and the estimate for 64 CPUs"
        ),
        &columns,
        rows(results, SHARING).map(row).collect(),
    )
}

pub fn tables(results: &Results) -> String {
    let mut text = format!(
        "{} with {} cores. Ratios to glibc, whose own column has its figure.\n",
        results.cpu, results.cores
    );
    text += "Times are the best run; +n% is the spread of the runs above it.\n";
    text +=
        "Times with ±n% were taken in turns: the mean, and its 95% confidence against ours.\n\n";
    for (group, title) in TIMED {
        text += &ratios(results, group, &format!("{title}: time (ms)"), Figure::Seconds, 1e-3);
        text += &intervals(results, group, title);
        text +=
            &ratios(results, group, &format!("{title}: peak RSS (MiB)"), Figure::PeakRss, 1024.0);
        text += &ratios(results, group, &format!("{title}: page faults"), Figure::PageFaults, 1.0);
    }
    text += &ratios(results, PATTERN, "Patterns: RSS after the frees (MiB)", RSS_AFTER, 1024.0);
    text += &ratios(results, LATENCY, "Patterns: p99.9 of a call (ns)", P999, 1.0);
    text += &ratios(results, STARTUP, "Start-up: time (µs)", Figure::Seconds, 1e-6);
    text += &ratios(results, STARTUP, "Start-up: RSS (KiB)", RSS_AFTER, 1.0);
    text += &amounts(
        results,
        LIFE,
        "Service lives: resident MiB at the end, not ratios",
        Figure::FinalRss,
        1024.0,
    );
    for (group, title, figure) in [
        (LIFE, "Service lives: CPU time of a request", PER_REQUEST),
        (STALL, "Stalls: the 99.99th percentile of a call's CPU time", P9999_CPU),
        (STALL, "Stalls: the worst CPU time of a call", WORST_CPU),
    ] {
        text += &amounts(results, group, &format!("{title} in µs, not ratios"), figure, 1000.0);
    }
    for (group, what) in CURVES {
        text += &amounts(
            results,
            group,
            &format!("Nanoseconds for a call by {what}, not ratios"),
            PER_CALL,
            1.0,
        );
    }
    text += &sharing(results);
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
