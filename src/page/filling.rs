//! Whether the program fills its large blocks, as learnt from those that it frees.
//!
//! Each doubling of size has a credit. A block that comes back filled adds two to it, one that does
//! not cancels it, and a block that gets huge pages spends one.

use super::arenas::LARGE;
use super::map::{Plane, STEP};
use super::run::Run;
use crate::os::align_down;
use crate::os::plain::{Plain, Zeroed};
use crate::os::zeroes::is_zero;

const MOST_CREDIT: u8 = 4;
const SAMPLES: usize = 8;

/// Hints.
static CREDITS: [Plain<u8>; usize::BITS as usize] = Zeroed::ZERO;

fn credit(len: usize) -> &'static Plain<u8> {
    &CREDITS[(len | 1).ilog2() as usize]
}

/// Whether a block of `len` bytes is likely to be filled.
#[inline]
pub fn is_filled(len: usize) -> bool {
    len >= LARGE && credit(len).get() > 0
}

pub fn spend(len: usize) {
    credit(len).set(credit(len).get().saturating_sub(1));
}

/// Forgets all that has been learnt.
pub fn forget_use() {
    CREDITS.iter().for_each(|credit| credit.set(0));
}

/// Looks at what the program has made of the pages of `run` that it got as zeroes: all of them if
/// it `was_cleared`.
///
/// # Safety
/// The caller holds the run.
#[inline]
pub unsafe fn note_use(run: &Run, was_cleared: bool) {
    if run.len() < LARGE {
        return;
    }
    // Odd pages, so as not to fall in with a stride.
    let page = |index: usize| run.start() + (align_down(run.len() / SAMPLES * index, STEP) | STEP);
    let mut telling =
        (0..SAMPLES).rev().map(page).filter(|&at| was_cleared || !Plane::Dirty.get(at)).peekable();
    if telling.peek().is_some() {
        // SAFETY: the caller's promise.
        let is_filled = telling.all(|at| !unsafe { is_zero(at..at + STEP) });
        let credit = credit(run.len());
        let new = if is_filled { MOST_CREDIT.min(credit.get() + 2) } else { 0 };
        if new != credit.get() {
            credit.set(new);
        }
    }
}
