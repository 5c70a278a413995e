//! Runs a program under each contestant in turn, round after round, so that a noisy spell on the
//! machine falls on all alike.

use crate::contestant::Contestant;
use crate::interrupt::is_interrupted;
use crate::process::Job;
use crate::results::Cell;
use indicatif::{ProgressBar, ProgressStyle};

pub struct Race {
    progress: ProgressBar,
}

impl Race {
    /// Shows progress on stderr over `runs` runs: a bar on a terminal, else a line for each
    /// program.
    pub fn new(runs: usize) -> Race {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} runs, {eta} left: {msg}");
        Race {
            progress: ProgressBar::new(runs as u64)
                .with_style(style.expect("the template is valid")),
        }
    }

    fn announce(&self, name: &str) {
        self.progress.set_message(name.to_owned());
        if self.progress.is_hidden() {
            eprintln!(
                "[{}/{}] {name}",
                self.progress.position(),
                self.progress.length().unwrap_or(0)
            );
        }
    }

    /// One run under all contestants at the same time, for a program whose speed does not matter.
    pub fn run_together(&self, name: &str, job: &Job, contestants: &[Contestant]) -> Vec<Cell> {
        self.announce(name);
        let cell = |contestant: &Contestant| {
            let result = job.run_proven(contestant);
            self.progress.inc(1);
            let error = result.as_ref().err().map(|error| format!("{error:#}"));
            Cell { error, runs: result.into_iter().collect(), ..Cell::new(&contestant.name) }
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = contestants.iter().map(|c| scope.spawn(|| cell(c))).collect();
            threads.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
        })
    }

    /// A cell for each contestant. If `prove`, an unmeasured run first shows that it serves the
    /// program, and warms the caches. A contestant that fails once is out. The race ends early on
    /// an interrupt, and if the first contestant, which all are compared with, has failed.
    pub fn run(
        &self,
        name: &str,
        job: &Job,
        contestants: &[Contestant],
        rounds: usize,
        prove: bool,
    ) -> Vec<Cell> {
        self.announce(name);
        let mut cells: Vec<_> =
            contestants.iter().map(|contestant| Cell::new(&contestant.name)).collect();
        for round in usize::from(!prove)..=rounds {
            // Each round starts with another contestant.
            for index in (0..cells.len()).map(|turn| (turn + round) % contestants.len()) {
                let (cell, contestant) = (&mut cells[index], &contestants[index]);
                self.progress.set_message(format!("{name} on {}", contestant.name));
                let result = match round {
                    _ if cell.error.is_some() || is_interrupted() => Ok(None),
                    0 => job.run_proven(contestant).map(|_| None),
                    _ => job.run(contestant).map(Some),
                };
                match result {
                    _ if is_interrupted() => return cells,
                    Ok(run) => cell.runs.extend(run),
                    Err(error) => cell.error = Some(format!("{error:#}")),
                }
                self.progress.inc(1);
                if cells[0].error.is_some() {
                    return cells;
                }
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
