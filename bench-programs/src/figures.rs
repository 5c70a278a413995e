//! What follows from the results: means, the best peer, and how sure a mean is.

use crate::contestants::{OURS, is_peer};
use crate::workloads::PATTERN;
use slubmalloc_measure::{Figure, Results, Row, geometric_mean, interval};

pub const RSS_AFTER: Figure = Figure::Reported("rss_after_kib");
pub const P999: Figure = Figure::Reported("p999_ns");
pub const P9999_CPU: Figure = Figure::Reported("p9999_cpu_ns");
pub const WORST_CPU: Figure = Figure::Reported("worst_cpu_ns");
pub const PER_REQUEST: Figure = Figure::Reported("cpu_ns_per_request");
pub const PER_CALL: Figure = Figure::Reported("ns_per_call");

pub fn rows<'a>(results: &'a Results, group: &'a str) -> impl Iterator<Item = &'a Row> {
    results.rows.iter().filter(move |row| row.group == group)
}

pub fn contestants(row: &Row) -> impl Iterator<Item = &str> {
    row.cells.iter().map(|cell| cell.contestant.as_str())
}

pub fn names<'a>(results: &'a Results, group: &'a str) -> Vec<&'a str> {
    rows(results, group).take(1).flat_map(contestants).collect()
}

/// The geometric mean of the best runs, over libc's.
pub fn mean(results: &Results, group: &str, name: &str, figure: Figure) -> Option<f64> {
    geometric_mean(rows(results, group).map(|row| row.ratio(name, row.base(), figure)))
}

/// How much longer a call takes with ten times the live blocks.
pub fn growth(results: &Results, name: &str) -> Option<f64> {
    let row = rows(results, PATTERN).find(|row| row.name == "scale")?;
    let at = |figure| row.best(name, Figure::Reported(figure));
    Some(at("ns_per_call_1m")? / at("ns_per_call_100k")?)
}

/// The least of a figure among the allocators that are not ours, and whose it is.
pub fn best_peer<'a>(
    names: impl IntoIterator<Item = &'a str>,
    figure: impl Fn(&str) -> Option<f64>,
) -> Option<(f64, &'a str)> {
    let peers = names.into_iter().filter(|name| is_peer(name));
    peers.filter_map(|name| Some((figure(name)?, name))).min_by(|a, b| a.0.total_cmp(&b.0))
}

/// Our figure over the best peer's, with `margin` added to both.
pub fn against_best_peer(row: &Row, figure: Figure, margin: f64) -> Option<(f64, &str)> {
    let (best, peer) = best_peer(contestants(row), |name| row.best(name, figure))?;
    Some(((row.best(OURS, figure)? + margin) / (best + margin), peer))
}

/// Our time over that of `other`, taking each round's geometric mean as one observation.
pub fn by_rounds(results: &Results, group: &str, other: &str) -> Option<[f64; 3]> {
    let seconds = |row: &Row, name, round: usize| Some(row.cell(name)?.runs.get(round)?.seconds);
    let in_round = |round| {
        geometric_mean(
            rows(results, group)
                .map(|row| Some(seconds(row, OURS, round)? / seconds(row, other, round)?)),
        )
    };
    interval(&(0..).map_while(in_round).collect::<Vec<_>>())
}
