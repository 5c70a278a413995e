//! The targets of the default backend, and whether the results meet them.

use crate::report::{BASE, OURS, RSS_AFTER, growth, mean, names, rows};
use crate::workloads::{PATTERN, REAL, STARTUP};
use slubmalloc_measure::{BACKENDS, Figure, Results, Row};

/// The least of a figure among the allocators that are not ours, and whose it is.
fn best_peer<'a>(
    names: impl IntoIterator<Item = &'a str>,
    figure: impl Fn(&str) -> Option<f64>,
) -> Option<(f64, &'a str)> {
    let peers = names.into_iter().filter(|name| {
        !BACKENDS.contains(name) && crate::INSPECTING.iter().all(|tool| tool.0 != *name)
    });
    peers.filter_map(|name| Some((figure(name)?, name))).min_by(|a, b| a.0.total_cmp(&b.0))
}

pub fn against_best_peer(row: &Row, figure: Figure) -> Option<(f64, &str)> {
    let (best, peer) = best_peer(row.cells.iter().map(|cell| cell.contestant.as_str()), |name| {
        row.best(name, figure)
    })?;
    Some((row.best(OURS, figure)? / best, peer))
}

pub fn table(results: &Results) -> String {
    let mut lines = Vec::new();
    let mut check = |what: String, value: Option<f64>, target: f64| {
        let verdict = |value| if value <= target { "met" } else { "MISSED" };
        lines.extend(value.map(|value| {
            vec![what, format!("{value:.3}"), target.to_string(), verdict(value).into()]
        }));
    };
    let mut against_peers = |what: &str,
                             peers: Vec<&str>,
                             figure: &dyn Fn(&str) -> Option<f64>,
                             target| {
        if let Some((best, peer)) = best_peer(peers, figure) {
            check(format!("{what}, over {peer}'s"), figure(OURS).map(|ours| ours / best), target);
        }
    };
    let time = |group| move |name: &str| mean(results, group, name, Figure::Seconds);
    let rss = |name: &str| mean(results, REAL, name, Figure::PeakRss);
    against_peers("time on real programs", names(results, REAL), &time(REAL), 0.95);
    against_peers("time on real programs", vec![BASE], &time(REAL), 0.75);
    against_peers("time on patterns", names(results, PATTERN), &time(PATTERN), 1.0);
    against_peers("peak RSS on real programs", vec![BASE], &rss, 1.03);
    against_peers(
        "peak RSS on real programs",
        names(results, REAL).into_iter().filter(|&name| name != BASE).collect(),
        &rss,
        1.0,
    );
    against_peers(
        "growth with ten times the blocks",
        names(results, PATTERN),
        &|name| growth(results, name),
        1.0,
    );
    for row in rows(results, STARTUP) {
        let extra = |figure| Some(row.best(OURS, figure)? - row.best("empty", figure)?);
        check(
            "start-up, µs more than an empty library".into(),
            extra(Figure::Seconds).map(|seconds| seconds * 1e6),
            100.0,
        );
        check("start-up, KiB more than an empty library".into(), extra(RSS_AFTER), 300.0);
    }
    let timed = rows(results, REAL).chain(rows(results, PATTERN));
    let mut each: Vec<_> = timed
        .filter_map(|row| Some((against_best_peer(row, Figure::Seconds)?, &row.name)))
        .collect();
    each.sort_by(|a, b| b.0.0.total_cmp(&a.0.0));
    // The worst row, and every other that misses.
    for (index, ((ratio, peer), name)) in each.into_iter().enumerate() {
        check(
            format!("time of {name}, over {peer}'s"),
            Some(ratio).filter(|&ratio| index == 0 || ratio > 1.15),
            1.15,
        );
    }
    let header = ["targets of the default backend", "measured", "at most", ""].map(String::from);
    if lines.is_empty() {
        String::new()
    } else {
        format!("\n{}\n", slubmalloc_measure::table(header.into(), lines))
    }
}
