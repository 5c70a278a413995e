//! One reading of another process, as the library's own code takes it.

use super::memory::Memory;
use allocator::c::tools::View;
use nix::time::ClockId;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::Duration;

// A reading that passes one of these has been led astray, as by a list that runs in a circle.
const MOST_TIME: Duration = Duration::from_secs(3);
const MOST_COPIED: usize = 512 << 20;
const MOST_VISITED: usize = 8 << 30;
/// Reading the thread's clock is a system call.
const VISITS_PER_LOOK: usize = 1024;

/// The processor's time for this thread: a busy machine must not make a sound heap look corrupt.
fn time_worked() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// The parts of the target that one reading has copied.
pub struct Copies<'a> {
    memory: &'a Memory,
    parts: RefCell<HashMap<(usize, usize), Vec<CacheLine>>>,
    deadline: Duration,
    copied: Cell<usize>,
    visited: Cell<usize>,
    visits: Cell<usize>,
    is_late: Cell<bool>,
}

impl Copies<'_> {
    pub fn of(memory: &Memory) -> Copies<'_> {
        Copies {
            memory,
            parts: RefCell::default(),
            deadline: time_worked() + MOST_TIME,
            copied: 0.into(),
            visited: 0.into(),
            visits: 0.into(),
            is_late: false.into(),
        }
    }

    /// For a reading that may take long in a sound process.
    pub fn unhurried(memory: &Memory) -> Copies<'_> {
        Copies { deadline: time_worked() + 10 * MOST_TIME, ..Copies::of(memory) }
    }

    pub fn is_astray(&self) -> bool {
        self.copied.get() > MOST_COPIED || self.visited.get() > MOST_VISITED || self.is_late.get()
    }
}

// SAFETY: a copy is aligned and long enough, and its buffer stays where it is until the view is
// dropped.
unsafe impl View for Copies<'_> {
    fn bytes(&self, address: usize, len: usize) -> Option<*const u8> {
        let mut parts = self.parts.borrow_mut();
        let is_new = !parts.contains_key(&(address, len));
        self.visited.set(self.visited.get().saturating_add(len));
        self.copied.set(self.copied.get().saturating_add(if is_new { len } else { 0 }));
        if self.visits.replace(self.visits.get() + 1).is_multiple_of(VISITS_PER_LOOK) {
            self.is_late.set(time_worked() > self.deadline);
        }
        if self.is_astray() {
            return None;
        }
        if is_new {
            let mut lines = vec![CacheLine([0; 64]); len.div_ceil(64)];
            // SAFETY: the lines are at least this many plain bytes.
            let bytes = unsafe { std::slice::from_raw_parts_mut(lines.as_mut_ptr().cast(), len) };
            self.memory.read(address, bytes).ok()?;
            parts.insert((address, len), lines);
        }
        Some(parts[&(address, len)].as_ptr().cast())
    }

    fn folder(&self) -> &[u8] {
        self.memory.folder.as_bytes()
    }

    fn pid(&self) -> usize {
        self.memory.pid as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_work_brings_the_deadline_nearer() {
        let (memory, most) = (Memory::open(std::process::id()).unwrap(), MOST_TIME / 30);
        let copies = Copies { deadline: time_worked() + most, ..Copies::of(&memory) };
        std::thread::sleep(2 * most);
        let visit = || copies.bytes(&raw const most as usize, 1);
        assert!(visit().is_some() && !copies.is_astray());
        assert!((0..100_000_000).any(|_| visit().is_none()) && copies.is_astray());
    }
}
