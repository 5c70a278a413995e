//! Line charts as SVG.

use crate::plot::{OURS, font, one_line};
use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

/// How the numbers along an axis are spaced and written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// Each doubling takes the same room.
    Doubling,
    /// Likewise, for a number of bytes.
    Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stroke {
    Ours,
    Other,
    /// The area below the line is filled.
    Ground,
}

pub struct Line {
    pub name: String,
    pub stroke: Stroke,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub title: String,
    /// Each axis's label and scale.
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    pub lines: Vec<Line>,
}

const SIZE: (u32, u32) = (400, 270);
const COLUMNS: usize = 3;
const LEGEND: u32 = 30;
const GROUND: RGBColor = RGBColor(220, 220, 220);
const OTHERS: [RGBColor; 7] = [
    RGBColor(60, 60, 60),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(190, 170, 20),
    RGBColor(86, 180, 233),
    RGBColor(120, 70, 190),
];

impl Scale {
    fn place(self, value: f64) -> f64 {
        if self == Scale::Linear { value } else { value.log2() }
    }

    fn label(self, place: f64) -> String {
        match self {
            Scale::Linear => format!("{place:.0}"),
            _ if place.fract() != 0.0 => String::new(),
            Scale::Doubling => place.exp2().to_string(),
            Scale::Bytes => {
                let unit = ["B", "KiB", "MiB", "GiB"].get(place as usize / 10).unwrap_or(&"");
                format!("{} {unit}", (place % 10.0).exp2())
            }
        }
    }

    fn range(self, values: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
        let places = values.map(|value| self.place(value)).filter(|place| place.is_finite());
        let end = places.clone().fold(1.0, f64::max);
        if self == Scale::Linear {
            0.0..end
        } else {
            places.fold(end - 1.0, f64::min).floor()..end.ceil()
        }
    }
}

/// The charts in a grid, under one legend. A name has the same colour in all of them.
pub fn plot_lines(charts: &[Chart]) -> Result<String> {
    let mut legend: Vec<(&str, RGBColor)> = Vec::new();
    let mut others = OTHERS.into_iter().cycle();
    for line in charts.iter().flat_map(|chart| &chart.lines) {
        if legend.iter().all(|entry| entry.0 != line.name) {
            legend.push(match line.stroke {
                Stroke::Ours => (&line.name, OURS),
                Stroke::Ground => (&line.name, GROUND),
                Stroke::Other => (&line.name, others.next().unwrap_or(BLACK)),
            });
        }
    }
    let (rows, mut svg) = (charts.len().div_ceil(COLUMNS), String::new());
    let size = (SIZE.0 * COLUMNS as u32, LEGEND + SIZE.1 * rows as u32);
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    for (&(name, colour), x) in
        legend.iter().zip((20..).step_by(size.0 as usize / legend.len().max(8)))
    {
        area.draw(&Rectangle::new([(x, 11), (x + 22, 19)], colour.filled()))?;
        area.draw_text(&one_line(name), &font(16, HPos::Left), (x + 28, 15))?;
    }
    for (chart, area) in
        charts.iter().zip(area.margin(LEGEND, 0, 0, 0).split_evenly((rows, COLUMNS)))
    {
        let ((x_name, x), (y_name, y)) = (chart.x, chart.y);
        let points = chart.lines.iter().flat_map(|line| &line.points);
        let mut axes = ChartBuilder::on(&area)
            .caption(one_line(&chart.title), ("sans-serif", 18))
            .margin(8)
            .margin_right(24)
            .x_label_area_size(38)
            .y_label_area_size(52)
            .build_cartesian_2d(
                x.range(points.clone().map(|p| p.0)),
                y.range(points.map(|p| p.1)),
            )?;
        axes.configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(235, 235, 235))
            .x_labels(7)
            .y_labels(7)
            .label_style(("sans-serif", 15))
            .x_desc(x_name)
            .y_desc(y_name)
            .x_label_formatter(&|&place| x.label(place))
            .y_label_formatter(&|&place| y.label(place))
            .draw()?;
        for stroke in [Stroke::Ground, Stroke::Other, Stroke::Ours] {
            for line in chart.lines.iter().filter(|line| line.stroke == stroke) {
                let colour =
                    legend.iter().find(|entry| entry.0 == line.name).map_or(BLACK, |entry| entry.1);
                let mut path: Vec<_> =
                    line.points.iter().map(|p| (x.place(p.0), y.place(p.1))).collect();
                if stroke == Stroke::Ground {
                    path.extend([(path.last().map_or(0.0, |last| last.0), 0.0), (0.0, 0.0)]);
                    axes.draw_series([Polygon::new(path, colour.filled())])?;
                } else {
                    let width = if stroke == Stroke::Ours { 3 } else { 1 };
                    axes.draw_series([PathElement::new(path, colour.stroke_width(width))])?;
                }
            }
        }
    }
    area.present()?;
    drop(area);
    Ok(svg)
}
