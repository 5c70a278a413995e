//! Measurements, as they are stored in JSON, and what follows from them.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;

/// Raised when a key changes its meaning or goes; `Results::load` must then convert older files.
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub seconds: f64,
    pub peak_rss_kib: u64,
    pub page_faults: u64,
    /// Figures that the program printed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reported: BTreeMap<String, f64>,
    /// Memory over time: seconds, resident KiB and live KiB.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<[f64; 3]>,
}

/// The runs of one program under one contestant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cell {
    pub contestant: String,
    pub error: Option<String>,
    pub runs: Vec<Run>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub group: String,
    pub cells: Vec<Cell>,
    /// The contestants of each round took turns, so that their times compare round by round.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_turns: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Results {
    pub format_version: u32,
    pub cpu: String,
    pub cores: usize,
    pub rows: Vec<Row>,
}

/// Something measured. Less is better.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Figure {
    Seconds,
    PeakRss,
    PageFaults,
    /// The resident KiB of the last sample.
    FinalRss,
    Reported(&'static str),
}

impl Figure {
    pub(crate) fn reported_name(self) -> Option<&'static str> {
        if let Figure::Reported(name) = self { Some(name) } else { None }
    }
}

impl Run {
    pub fn get(&self, figure: Figure) -> Option<f64> {
        match figure {
            Figure::Seconds => Some(self.seconds),
            Figure::PeakRss => Some(self.peak_rss_kib as f64),
            Figure::PageFaults => Some(self.page_faults as f64),
            Figure::FinalRss => self.samples.last().map(|sample| sample[1]),
            Figure::Reported(name) => self.reported.get(name).copied(),
        }
    }
}

impl Cell {
    pub fn new(contestant: &str) -> Cell {
        Cell { contestant: contestant.into(), error: None, runs: Vec::new() }
    }

    /// The values of all runs, ascending; none if a run failed.
    fn sorted(&self, figure: Figure) -> Vec<f64> {
        let value = |run: &Run| run.get(figure);
        let mut values: Vec<_> =
            self.runs.iter().filter(|_| self.error.is_none()).filter_map(value).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    /// The best run: noise only ever adds.
    pub fn best(&self, figure: Figure) -> Option<f64> {
        self.sorted(figure).first().copied()
    }

    /// How far the runs reach above the best, as a fraction of it. Of four or more runs, the worst
    /// is left out.
    pub fn spread(&self, figure: Figure) -> Option<f64> {
        let values = self.sorted(figure);
        let reach = values.iter().rev().nth(usize::from(values.len() >= 4))?;
        Some(reach / values[0] - 1.0)
    }

    /// Whether this is better than `other` beyond the noise: its whole spread, and 2% more, lies
    /// below the other's best.
    fn beats(&self, other: &Cell, figure: Figure) -> bool {
        let reach =
            self.best(figure).zip(self.spread(figure)).map(|(best, spread)| best * (1.0 + spread));
        reach.zip(other.best(figure)).is_some_and(|(reach, other)| reach * 1.02 < other)
    }
}

impl Row {
    /// The name of the C library's allocator, with which the others are compared.
    pub fn base(&self) -> &'static str {
        if self.cell("glibc").is_none() && self.cell("musl").is_some() { "musl" } else { "glibc" }
    }

    pub fn cell(&self, contestant: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.contestant == contestant)
    }

    /// Whether the runs of a round have met the same noise in `figure`.
    pub fn is_paired(&self, figure: Figure) -> bool {
        self.in_turns && figure == Figure::Seconds
    }

    /// The figure that stands for the runs: the best, or of times in turns the geometric mean.
    pub fn best(&self, contestant: &str, figure: Figure) -> Option<f64> {
        let cell = self.cell(contestant)?;
        if self.is_paired(figure) {
            geometric_mean(cell.sorted(figure).into_iter().map(Some))
        } else {
            cell.best(figure)
        }
    }

    /// The [`interval`] of the time of `contestant` over that of `base`, round by round.
    pub fn by_rounds(&self, contestant: &str, base: &str) -> Option<[f64; 3]> {
        let runs =
            |name| self.cell(name).filter(|cell| cell.error.is_none()).map(|cell| &cell.runs);
        let pairs = runs(contestant)?.iter().zip(runs(base)?);
        interval(&pairs.map(|(own, base)| own.seconds / base.seconds).collect::<Vec<_>>())
    }

    /// Whether `contestant` is better than `other` beyond the noise. For times in turns, the whole
    /// interval of their ratio, and half a percent more, must lie below 1.
    pub fn beats(&self, contestant: &str, other: &str, figure: Figure) -> bool {
        if self.is_paired(figure) {
            return self.by_rounds(contestant, other).is_some_and(|[.., high]| high * 1.005 < 1.0);
        }
        self.cell(contestant)
            .zip(self.cell(other))
            .is_some_and(|(own, other)| own.beats(other, figure))
    }

    pub fn ratio(&self, contestant: &str, base: &str, figure: Figure) -> Option<f64> {
        Some(self.best(contestant, figure)? / self.best(base, figure)?)
    }

    /// Why `contestant` or `base` has no figure.
    pub fn failure(&self, contestant: &str, base: &str) -> String {
        let error = |name| self.cell(name)?.error.as_ref();
        let of_base = || error(base).map(|error| format!("on {base}, {error}"));
        error(contestant).cloned().or_else(of_base).unwrap_or("it was not measured".into())
    }
}

/// `None` if any value is missing, or there are none.
pub fn geometric_mean(values: impl IntoIterator<Item = Option<f64>>) -> Option<f64> {
    let logs: Vec<_> = values.into_iter().map(|value| value.map(f64::ln)).collect::<Option<_>>()?;
    (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
}

/// The mean of `values` as ratios, with its 95% confidence interval: the low end, the mean, the
/// high end.
pub fn interval(values: &[f64]) -> Option<[f64; 3]> {
    /// Student's t, from 2 degrees of freedom. The last is on the safe side for more.
    const T: [f64; 14] =
        [4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.20, 2.18, 2.16, 2.14, 2.13];
    let (count, t) = (values.len() as f64, T[values.len().checked_sub(3)?.min(T.len() - 1)]);
    let mean = values.iter().map(|value| value.ln()).sum::<f64>() / count;
    let variance =
        values.iter().map(|value| (value.ln() - mean).powi(2)).sum::<f64>() / (count - 1.0);
    Some([-t, 0.0, t].map(|t| (mean + t * (variance / count).sqrt()).exp()))
}

impl Results {
    /// Results from this machine.
    pub fn new(rows: Vec<Row>) -> Results {
        let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Results {
            format_version: FORMAT_VERSION,
            cpu: cpu.map_or(std::env::consts::ARCH, |(_, name)| name).into(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            rows,
        }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("the keys are strings") + "\n"
    }

    pub fn load(path: &Path) -> Result<Results> {
        let read = || -> Result<Results> {
            let bytes = std::fs::read(path)?;
            ensure!(!bytes.contains(&0), "it is not UTF-8 text");
            let value: serde_json::Value =
                serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes))?;
            let version = &value["format_version"];
            ensure!(
                *version == FORMAT_VERSION,
                "its format_version is {version}, and this program reads {FORMAT_VERSION}"
            );
            Ok(serde_json::from_value(value)?)
        };
        read().with_context(|| format!("cannot read results from {}", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cell(times: &[f64]) -> Cell {
        let run = |&seconds| Run { seconds, ..Run::default() };
        Cell { runs: times.iter().map(run).collect(), ..Cell::new("any") }
    }

    #[test]
    fn a_difference_within_the_noise_is_a_tie() {
        let slow = cell(&[1.2, 1.3, 1.25, 1.2]);
        assert!(
            cell(&[1.0, 1.1, 1.05, 9.0]).beats(&slow, Figure::Seconds),
            "one outlier is forgiven"
        );
        assert!(!cell(&[1.0, 1.25, 1.05, 1.3]).beats(&slow, Figure::Seconds));
        assert!(!cell(&[1.19; 4]).beats(&slow, Figure::Seconds));
        assert!(
            !Cell { error: Some("crashed".into()), ..cell(&[0.1]) }.beats(&slow, Figure::Seconds)
        );
    }

    #[test]
    fn the_interval_is_students_on_the_logarithms() {
        let [low, mean, high] =
            interval(&[1.0f64.exp(), 2.0f64.exp(), 3.0f64.exp()]).unwrap().map(f64::ln);
        assert!(
            (mean - 2.0).abs() < 1e-9 && (high - 4.483).abs() < 1e-3 && (low + 0.483).abs() < 1e-3
        );
        assert_eq!(interval(&[1.0, 2.0]), None);
    }

    #[test]
    fn times_in_turns_compare_round_by_round() {
        let named = |name: &str, times| Cell { contestant: name.into(), ..cell(times) };
        let cells = vec![
            named("a", &[1.0, 2.0, 1.5]),
            named("b", &[1.03, 2.062, 1.544]),
            named("c", &[1.1, 1.9, 1.5]),
        ];
        let apart = Row { cells, ..Row::default() };
        let in_turns = Row { in_turns: true, ..apart.clone() };
        assert!(
            in_turns.beats("a", "b", Figure::Seconds) && !apart.beats("a", "b", Figure::Seconds)
        );
        assert!(
            !in_turns.beats("a", "c", Figure::Seconds)
                && !in_turns.beats("c", "a", Figure::Seconds)
        );
        assert!((in_turns.ratio("b", "a", Figure::Seconds).unwrap() - 1.030).abs() < 1e-3);
    }

    #[test]
    fn a_mean_needs_every_row() {
        assert!((geometric_mean([Some(2.0), Some(8.0)]).unwrap() - 4.0).abs() < 1e-9);
        assert_eq!(geometric_mean([Some(2.0), None]), None);
    }
}
