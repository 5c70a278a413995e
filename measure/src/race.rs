//! Runs a program under each contestant in turn, round after round, so that a noisy spell on the
//! machine falls on all alike.

use crate::contestant::Contestant;
use crate::interrupt::is_interrupted;
use crate::process::Job;
use crate::results::{Cell, Run};
use crate::turns::{self, MOST_AT_ONCE};
use anyhow::Result;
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
    /// As [`Race::run`], with the contestants of each round taking turns. If there are too many for
    /// that, they run in heats, each beside the one called `pacer`, and their times are scaled to
    /// its time in the first heat.
    pub fn run_in_turns(
        &self,
        name: &str,
        job: &Job,
        contestants: &[Contestant],
        pacer: &str,
        rounds: usize,
        prove: bool,
    ) -> Vec<Cell> {
        let mut cells = self.run(name, job, contestants, 0, prove);
        let mut round = 0;
        while round < rounds && cells[0].error.is_none() {
            self.progress.set_message(format!("{name} in turns"));
            let mut field: Vec<_> =
                (0..cells.len()).filter(|&i| cells[i].error.is_none()).collect();
            field.sort_by_key(|&index| contestants[index].name != pacer);
            let results = run_heats(job, contestants, &field, round);
            if is_interrupted() {
                break;
            }
            // Without the pacer's time the others have none, and the round is run again.
            let is_paced = results.iter().all(|(index, run)| *index != field[0] || run.is_ok());
            for (index, run) in results {
                match run {
                    Ok(run) => cells[index].runs.push(run),
                    Err(error) => cells[index].error = Some(format!("{error:#}")),
                }
            }
            if is_paced {
                round += 1;
                self.progress.inc(cells.len() as u64);
            }
        }
        cells
    }
}

/// One run for each contestant whose index is in `field`, which starts with the pacer's. If the
/// pacer fails, its error is the only result.
fn run_heats(
    job: &Job,
    contestants: &[Contestant],
    field: &[usize],
    round: usize,
) -> Vec<(usize, Result<Run>)> {
    let (pacer, others) = (field[0], &field[1..]);
    let (mut results, mut pace) = (Vec::new(), None);
    let alone = others.is_empty().then_some(others);
    for heat in others.chunks(MOST_AT_ONCE - 1).chain(alone) {
        let entrants: Vec<_> = [&pacer].into_iter().chain(heat).map(|&i| &contestants[i]).collect();
        let mut runs = turns::run(job, &entrants, round);
        let paced = match runs.remove(0) {
            Ok(run) => run,
            Err(error) => return vec![(pacer, Err(error))],
        };
        let scale = pace.get_or_insert_with(|| paced.clone()).seconds / paced.seconds;
        let scaled = |run: Run| Run { seconds: run.seconds * scale, ..run };
        results.extend(heat.iter().copied().zip(runs.into_iter().map(|run| run.map(scaled))));
    }
    results.extend(pace.map(|run| (pacer, Ok(run))));
    results
}

impl Drop for Race {
    fn drop(&mut self) {
        self.progress.finish_and_clear();
    }
}
