//! The targets of the default and the hardened backend, and whether the results meet them.

use crate::contestants::{BASE, HARDENED, OURS, PREVIOUS};
use crate::figures::{
    P999, PER_REQUEST, RSS_AFTER, WORST_CPU, against_best_peer, best_peer, mean, names, rows,
};
use crate::sharing::BUSY;
use crate::workloads::{LATENCY, LIFE, PAIR, PATTERN, REAL, SHARING, STALL, STARTUP};
use slubmalloc_measure::{Figure, Results, geometric_mean};

/// Added to both sides of a life's ratio, in KiB, so that two nearly empty heaps count as alike.
const LIFE_MARGIN: f64 = 8192.0;

#[derive(Default)]
struct Lines(Vec<Vec<String>>);

impl Lines {
    fn check(&mut self, what: &str, value: Option<f64>, target: f64) {
        let verdict = |value| if value <= target { "met" } else { "MISSED" };
        let line = |value| {
            vec![what.into(), format!("{value:.3}"), target.to_string(), verdict(value).into()]
        };
        self.0.extend(value.map(line));
    }

    /// The worst row, and every other that misses.
    fn check_each(&mut self, each: impl Iterator<Item = (String, f64)>, target: f64) {
        let mut each: Vec<_> = each.collect();
        each.sort_by(|a, b| b.1.total_cmp(&a.1));
        for (index, (what, ratio)) in each.into_iter().enumerate() {
            self.check(&what, Some(ratio).filter(|&ratio| index == 0 || ratio > target), target);
        }
    }
}

pub fn table(results: &Results) -> String {
    let mut lines = Lines::default();
    let over = |group, other: &str, figure| {
        Some(mean(results, group, OURS, figure)? / mean(results, group, other, figure)?)
    };
    for (group, what, target) in [(REAL, "real programs", 0.92), (PATTERN, "patterns", 0.80)] {
        let time = |name: &str| mean(results, group, name, Figure::Seconds);
        if let Some((_, peer)) = best_peer(names(results, group), time) {
            lines.check(
                &format!("time on {what}, over {peer}'s"),
                over(group, peer, Figure::Seconds),
                target,
            );
        }
        lines.check(
            &format!("time on {what}, over the previous build's"),
            over(group, PREVIOUS, Figure::Seconds),
            1.0,
        );
    }
    lines.check("p99.9 on patterns, over the previous build's", over(LATENCY, PREVIOUS, P999), 1.0);
    lines.check("peak RSS on real programs, over glibc's", over(REAL, BASE, Figure::PeakRss), 1.0);
    let peaks = rows(results, REAL).filter_map(|row| {
        Some((
            format!("peak RSS of {}, over glibc's", row.name),
            row.ratio(OURS, BASE, Figure::PeakRss)?,
        ))
    });
    lines.check_each(peaks, 1.1);
    let each = |group, what: &'static str, figure, margin| {
        rows(results, group).filter_map(move |row| {
            let (ratio, peer) = against_best_peer(row, figure, margin)?;
            Some((format!("{what} of {}, over {peer}'s", row.name), ratio))
        })
    };
    let lives = rows(results, LIFE)
        .map(|row| Some(against_best_peer(row, Figure::FinalRss, LIFE_MARGIN)?.0));
    lines.check("memory in the lives, over each one's leanest peer's", geometric_mean(lives), 0.9);
    lines.check_each(each(LIFE, "memory", Figure::FinalRss, LIFE_MARGIN), 1.25);
    let requests = rows(results, LIFE).filter_map(|row| {
        Some((
            format!("CPU time of a request in {}, over glibc's", row.name),
            row.ratio(OURS, BASE, PER_REQUEST)?,
        ))
    });
    lines.check_each(requests, 2.0);
    let periodic = rows(results, STALL).find(|row| row.name == "periodic");
    let worst = periodic.and_then(|row| row.best(OURS, WORST_CPU));
    lines.check("worst call of a periodic thread, ms", worst.map(|ns| ns / 1e6), 0.5);
    for row in rows(results, STARTUP) {
        let extra = |figure| Some(row.best(OURS, figure)? - row.best("empty", figure)?);
        let microseconds = extra(Figure::Seconds).map(|seconds| seconds * 1e6);
        lines.check("start-up, µs more than an empty library", microseconds, 100.0);
        lines.check("start-up, KiB more than an empty library", extra(RSS_AFTER), 300.0);
    }
    lines.check_each(each(REAL, "time", Figure::Seconds, 0.0), 1.03);
    lines.check_each(each(PATTERN, "time", Figure::Seconds, 0.0), 1.15);
    let busy = rows(results, SHARING).filter_map(|row| {
        Some((
            format!("busiest lock or word of {} on 64 CPUs, %", row.name),
            row.best(OURS, Figure::Reported(BUSY))?,
        ))
    });
    lines.check_each(busy, 5.0);
    let pairs = rows(results, PAIR).filter_map(|row| {
        Some((
            format!("time of {}, over tcmalloc's", row.name),
            row.ratio(OURS, "tcmalloc", Figure::Seconds)?,
        ))
    });
    lines.check_each(pairs, 1.15);
    for (what, figure, target) in
        [("time", Figure::Seconds, 1.0), ("peak RSS", Figure::PeakRss, 1.25)]
    {
        let what = format!("hardened: {what} on real programs, over glibc's");
        lines.check(&what, mean(results, REAL, HARDENED, figure), target);
    }
    let header = ["targets", "measured", "at most", ""].map(String::from);
    if lines.0.is_empty() {
        String::new()
    } else {
        format!("\n{}\n", slubmalloc_measure::table(header.into(), lines.0))
    }
}
