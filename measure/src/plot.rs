//! Bar charts as SVG.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// One chart of ratios, with a line at 1.
pub struct Panel {
    pub title: String,
    /// A label, its ratio (`None` if it failed), and whether to stress it.
    pub bars: Vec<(String, Option<f64>, bool)>,
}

const WIDTH: i32 = 420;
const LABELS: i32 = 130;
const ROW: i32 = 22;
const TOP: i32 = 40;
/// Longer bars are cut here, so that the short ones stay readable.
const LONGEST: f64 = 2.5;

/// The panels, side by side.
pub fn plot(panels: &[Panel]) -> Result<String> {
    let rows = panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0) as i32;
    let size = (WIDTH as u32 * panels.len() as u32, (TOP + ROW * rows + 12) as u32);
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    let font = |size, side| TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center));
    for (panel, area) in panels.iter().zip(area.split_evenly((1, panels.len()))) {
        area.draw_text(&panel.title, &font(17, HPos::Center), (WIDTH / 2, 18))?;
        let longest = panel.bars.iter().filter_map(|bar| bar.1).fold(1.0, f64::max).min(LONGEST);
        let x = |ratio: f64| {
            LABELS + (ratio.min(longest) / longest * f64::from(WIDTH - LABELS - 60)) as i32
        };
        for ((label, ratio, stressed), y) in panel.bars.iter().zip((TOP..).step_by(ROW as usize)) {
            let colour = if *stressed { RGBColor(214, 96, 30) } else { RGBColor(140, 155, 175) };
            let (end, label) = (x(ratio.unwrap_or(0.0)), label.replace(char::is_control, " "));
            area.draw(&Rectangle::new([(LABELS, y + 2), (end, y + ROW - 2)], colour.filled()))?;
            area.draw_text(&label, &font(15, HPos::Right), (LABELS - 8, y + ROW / 2))?;
            let value = ratio.map_or("failed".into(), |ratio| format!("{ratio:.2}"));
            area.draw_text(&value, &font(15, HPos::Left), (end.max(x(1.0)) + 6, y + ROW / 2))?;
        }
        area.draw(&PathElement::new(
            [(x(1.0), TOP - 2), (x(1.0), TOP + ROW * panel.bars.len() as i32 + 2)],
            BLACK,
        ))?;
    }
    area.present()?;
    drop(area);
    Ok(svg)
}
