//! Bar charts as SVG.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub struct Bar {
    pub label: String,
    /// Or why there is none.
    pub ratio: Result<f64, String>,
    pub stressed: bool,
}

/// One chart of ratios, with a line at 1.
pub struct Panel {
    pub title: String,
    pub bars: Vec<Bar>,
}

const WIDTH: i32 = 420;
const LABELS: i32 = 130;
const ROW: i32 = 22;
const TOP: i32 = 40;
/// Longer bars are cut here, so that the short ones stay readable.
const LONGEST: f64 = 2.5;
pub(crate) const OURS: RGBColor = RGBColor(214, 96, 30);
const OTHERS: RGBColor = RGBColor(140, 155, 175);

pub(crate) fn font(size: i32, side: HPos) -> TextStyle<'static> {
    TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center))
}

pub(crate) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// The panels, side by side. `legend` says what the stressed bars are, and what the others are.
pub fn plot(panels: &[Panel], legend: [&str; 2]) -> Result<String> {
    let bars = || panels.iter().flat_map(|panel| &panel.bars);
    let note = |bar: &Bar| Some(format!("{} failed: {}", bar.label, bar.ratio.as_ref().err()?));
    let notes: std::collections::BTreeSet<_> = bars().filter_map(note).collect();
    let bottom =
        TOP + ROW * panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0) as i32 + 22;
    let size =
        (WIDTH as u32 * panels.len() as u32, (bottom + ROW * notes.len() as i32 + 16) as u32);
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    for (panel, area) in panels.iter().zip(area.split_evenly((1, panels.len()))) {
        area.draw_text(&panel.title, &font(17, HPos::Center), (WIDTH / 2, 18))?;
        let longest =
            panel.bars.iter().flat_map(|bar| bar.ratio.clone()).fold(1.0, f64::max).min(LONGEST);
        let x = |ratio: f64| {
            LABELS + (ratio.min(longest) / longest * f64::from(WIDTH - LABELS - 60)) as i32
        };
        for (bar, y) in panel.bars.iter().zip((TOP..).step_by(ROW as usize)) {
            let (colour, end) =
                (if bar.stressed { OURS } else { OTHERS }, x(bar.ratio.clone().unwrap_or(0.0)));
            area.draw(&Rectangle::new([(LABELS, y + 2), (end, y + ROW - 2)], colour.filled()))?;
            area.draw_text(
                &one_line(&bar.label),
                &font(15, HPos::Right),
                (LABELS - 8, y + ROW / 2),
            )?;
            let value = bar.ratio.as_ref().map_or("failed".into(), |ratio| format!("{ratio:.2}"));
            area.draw_text(&value, &font(15, HPos::Left), (end.max(x(1.0)) + 6, y + ROW / 2))?;
        }
        let line = [(x(1.0), TOP - 2), (x(1.0), TOP + ROW * panel.bars.len() as i32 + 2)];
        area.draw(&PathElement::new(line, BLACK))?;
    }
    for ((name, colour), x) in legend.into_iter().zip([OURS, OTHERS]).zip([20, 290]) {
        area.draw(&Rectangle::new([(x, bottom - 6), (x + 22, bottom + 6)], colour.filled()))?;
        area.draw_text(name, &font(15, HPos::Left), (x + 28, bottom))?;
    }
    area.draw_text("shorter is better", &font(15, HPos::Right), (size.0 as i32 - 20, bottom))?;
    for (note, y) in notes.iter().zip((bottom + ROW..).step_by(ROW as usize)) {
        let start: String = one_line(note).chars().take(60 * panels.len()).collect();
        area.draw_text(&start, &font(15, HPos::Left), (20, y))?;
    }
    area.present()?;
    drop(area);
    Ok(svg)
}
