//! The plots.

use crate::contestants::{BASE, OURS};
use crate::figures::{PER_CALL, against_best_peer, best_peer, contestants, mean, names, rows};
use crate::workloads::{CURVES, LIFE, TIMED};
use anyhow::Result;
use slubmalloc_measure::{
    BACKENDS, Bar, Cell, Chart, Figure, Line, Panel, Results, Row, Scale, Stroke, plot, plot_lines,
};

fn means(results: &Results, group: &str, title: &str) -> Result<String> {
    let bar = |name: &str, figure| {
        let failed = rows(results, group).find(|row| row.ratio(name, BASE, figure).is_none());
        let why = failed.map(|row| format!("in {}, {}", row.name, row.failure(name, BASE)));
        let ratio = mean(results, group, name, figure).ok_or(why.unwrap_or_default());
        Bar { label: name.into(), ratio, stressed: BACKENDS.contains(&name) }
    };
    let panel = |what: &str, figure| Panel {
        title: format!("{title}: {what}, glibc = 1"),
        bars: names(results, group).into_iter().map(|name| bar(name, figure)).collect(),
    };
    let panels = [panel("time", Figure::Seconds), panel("peak RSS", Figure::PeakRss)];
    plot(&panels, ["slubmalloc's backends", "other allocators"])
}

fn each_row(results: &Results, group: &str) -> Result<String> {
    let bar = |row: &Row, figure| {
        let ratio = against_best_peer(row, figure, 0.0).map(|(ratio, _)| ratio);
        let stressed = ratio.is_none_or(|ratio| ratio > 1.15);
        Bar { label: row.name.clone(), ratio: ratio.ok_or(row.failure(OURS, BASE)), stressed }
    };
    let panel = |what: &str, figure| Panel {
        title: format!("{what} of {OURS}, the row's best peer = 1"),
        bars: rows(results, group).map(|row| bar(row, figure)).collect(),
    };
    plot(
        &[panel("Time", Figure::Seconds), panel("Peak RSS", Figure::PeakRss)],
        ["more than 1.15", "1.15 or less"],
    )
}

fn life(row: &Row) -> Chart {
    let line = |cell: &Cell, name: &str, stroke, column: usize| {
        let samples = cell.runs.iter().take(1).flat_map(|run| &run.samples);
        let points = samples.map(|sample| (sample[0], sample[column] / 1024.0)).collect();
        Line { name: name.into(), stroke, points }
    };
    let live = row.cell(OURS).map(|cell| line(cell, "live bytes", Stroke::Ground, 2));
    let resident = row.cells.iter().map(|cell| match cell.contestant.as_str() {
        OURS => line(cell, "slubmalloc", Stroke::Ours, 1),
        name => line(cell, name, Stroke::Other, 1),
    });
    let (x, y) = (("seconds", Scale::Linear), ("resident MiB", Scale::Linear));
    Chart { title: row.name.clone(), x, y, lines: resident.chain(live).collect() }
}

fn curve(results: &Results, (group, what): (&str, &'static str)) -> Chart {
    let line = |name: &str, stroke, value: fn(&Row) -> Option<f64>| {
        let points =
            rows(results, group).filter_map(|row| Some((row.name.parse().ok()?, value(row)?)));
        Line { name: name.into(), stroke, points: points.collect() }
    };
    let best = |row: &Row| Some(best_peer(contestants(row), |name| row.best(name, PER_CALL))?.0);
    Chart {
        title: format!("Time for a call by {what}"),
        x: (what, if what == "threads" { Scale::Doubling } else { Scale::Bytes }),
        y: ("ns", Scale::Doubling),
        lines: vec![
            line("slubmalloc", Stroke::Ours, |row| row.best(OURS, PER_CALL)),
            line("the best peer", Stroke::Other, best),
            line(BASE, Stroke::Other, |row| row.best(BASE, PER_CALL)),
        ],
    }
}

/// File names and their SVG.
pub fn all(results: &Results) -> Result<Vec<(String, String)>> {
    let (mut files, has) = (Vec::new(), |group| rows(results, group).next().is_some());
    for (group, title) in TIMED.into_iter().filter(|timed| has(timed.0)) {
        files.push((format!("{group}.svg"), means(results, group, title)?));
        if rows(results, group).count() > 1 {
            files.push((format!("{group}-rows.svg"), each_row(results, group)?));
        }
    }
    let curves = CURVES.into_iter().filter(|curve| has(curve.0)).map(|of| curve(results, of));
    let lives = rows(results, LIFE).map(life);
    for (name, charts) in
        [("lives.svg", lives.collect::<Vec<_>>()), ("curves.svg", curves.collect())]
    {
        if !charts.is_empty() {
            files.push((name.into(), plot_lines(&charts)?));
        }
    }
    Ok(files)
}
