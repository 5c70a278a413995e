//! Runs a program under each contestant in turn, round after round, so that a noisy spell on the
//! machine falls on all alike.

use crate::{Cell, Contestant, Job};
use indicatif::{ProgressBar, ProgressStyle};

pub struct Race {
    progress: ProgressBar,
}

impl Race {
    /// Shows progress on stderr over `runs` runs: a bar on a terminal, else a line for each program.
    pub fn new(runs: usize) -> Race {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} runs, {eta} left: {msg}");
        Race {
            progress: ProgressBar::new(runs as u64)
                .with_style(style.expect("the template is valid")),
        }
    }

    /// A cell for each contestant. If `prove`, an unmeasured run first shows that it serves the
    /// program, and warms the caches. A contestant that fails once is out.
    pub fn run(
        &self,
        name: &str,
        job: &Job,
        contestants: &[Contestant],
        rounds: usize,
        prove: bool,
    ) -> Vec<Cell> {
        if self.progress.is_hidden() {
            eprintln!(
                "[{}/{}] {name}",
                self.progress.position(),
                self.progress.length().unwrap_or(0)
            );
        }
        let mut cells: Vec<_> =
            contestants.iter().map(|contestant| Cell::new(&contestant.name)).collect();
        for round in usize::from(!prove)..=rounds {
            // Each round starts with another contestant.
            for index in (0..cells.len()).map(|turn| (turn + round) % contestants.len()) {
                let (cell, contestant) = (&mut cells[index], &contestants[index]);
                self.progress.set_message(format!("{name} on {}", contestant.name));
                let result = match round {
                    _ if cell.error.is_some() => Ok(()),
                    0 => job.prove(contestant),
                    _ => job.run(contestant).map(|run| cell.runs.push(run)),
                };
                if let Err(error) = result {
                    cell.error = Some(format!("{error:#}"));
                }
                self.progress.inc(1);
            }
        }
        cells
    }
}

impl Drop for Race {
    fn drop(&mut self) {
        self.progress.finish_and_clear();
    }
}
