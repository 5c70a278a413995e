//! Clearing and copying runs without making pages resident that need not be.

use super::map::{Plane, STEP};
use super::run::Run;
use crate::os::sys::{self, page_size};
use crate::os::{align_down, align_up};
use core::ops::Range;

/// Below this size, writing zeroes costs less than finding out whether to.
const SAMPLE_FROM: usize = 64 << 10;
/// From this size, it is cheaper to drop dirty pages than to clear them; glibc's `calloc` also
/// leaves such blocks untouched.
const DISCARD_FROM: usize = 33 << 20;

/// # Safety
/// The caller holds the page.
unsafe fn is_zero(page: usize) -> bool {
    // SAFETY: the caller's promise.
    let lines = unsafe { core::slice::from_raw_parts(page as *const [u64; 8], STEP / 64) };
    lines.iter().all(|line| line.iter().fold(0, |any, word| any | word) == 0)
}

/// Makes used pages zero. Where a few samples are all written, the pages are resident, and writing
/// costs least. Otherwise most are probably not, and discarding keeps them so.
///
/// # Safety
/// The caller holds the pages, and has put nothing in them.
pub unsafe fn clear_reused(pages: Range<usize>) {
    const PIECE: usize = 1 << 20;
    for start in pages.clone().step_by(PIECE) {
        let len = PIECE.min(pages.end - start);
        // Odd pages, so as not to fall in with a stride.
        let sample = |eighth: usize| start + (align_down(len / 8 * eighth, STEP) | STEP);
        // SAFETY: the caller's promise.
        unsafe {
            let is_sparse = || [2, 4, 7].into_iter().any(|eighth| is_zero(sample(eighth)));
            if len < SAMPLE_FROM || !is_sparse() || !sys::discard(start, len) {
                (start as *mut u8).write_bytes(0, len);
            }
        }
    }
}

/// Clears the first `len` bytes of a run that `alloc` has just returned, skipping clean pages.
pub fn clear(run: &Run, len: usize) {
    let wanted = run.start()..run.start() + align_up(len, page_size());
    for stretch in Plane::Dirty.stretches(wanted, true) {
        // SAFETY: the caller holds the run, and has put nothing in it.
        unsafe {
            if len < DISCARD_FROM || !sys::discard(stretch.start, stretch.len()) {
                clear_reused(stretch);
            }
        }
    }
}

/// The stretches of a run that `alloc` has just returned that are zero and not resident.
pub fn clean_pages(run: &Run) -> impl Iterator<Item = Range<usize>> {
    Plane::Dirty.stretches(run.range(), false)
}

/// Copies the first `len` bytes of a block that is about to be freed to one that has just been
/// allocated. Pages of zeroes stay untouched where the new ones are clean, and a very large block
/// is given up piece by piece, so that it is never resident twice.
///
/// # Safety
/// The caller holds both runs, which are at least `len` bytes long.
pub unsafe fn move_out(run: &Run, to: &Run, len: usize) {
    const PIECE: usize = 4 << 20;
    let (from, to) = (run.start(), to.start());
    let copy = |offset: usize, len: usize| {
        // SAFETY: the caller's promise.
        unsafe { ((to + offset) as *mut u8).copy_from_nonoverlapping((from + offset) as _, len) }
    };
    if len < 4 * SAMPLE_FROM || Plane::Dirty.find(to..to + align_down(len, STEP), false).is_none() {
        return copy(0, len);
    }
    for offset in (0..len).step_by(STEP) {
        // SAFETY: the caller's promise; what has been copied is not needed again.
        unsafe {
            if Plane::Dirty.get(to + offset) || !is_zero(from + offset) {
                copy(offset, STEP.min(len - offset));
            }
            if len >= 4 * PIECE && (offset + STEP).is_multiple_of(PIECE) {
                sys::discard_within(from + offset + STEP - PIECE, from + offset + STEP);
            }
        }
    }
}
