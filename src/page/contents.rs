//! Clearing and copying runs without making pages resident that need not be.

use super::filling::is_filled;
use super::map::{Plane, STEP};
use super::region::is_keeping_pages;
use super::run::Run;
use crate::os::discard::{discard, discard_within};
use crate::os::sys::page_size;
use crate::os::zeroes::is_zero;
use crate::os::{align_down, align_up};
use core::ops::Range;

/// Below this size, writing zeroes costs less than finding out whether to.
const SAMPLE_FROM: usize = 64 << 10;
/// glibc's `calloc` leaves blocks of this size untouched, and programs with vast sparse tables
/// count on that. So their dirty pages are dropped, unless the program fills such blocks.
const DISCARD_FROM: usize = 33 << 20;

/// # Safety
/// The caller holds the bytes.
#[inline(always)]
unsafe fn write_zeroes(bytes: Range<usize>) {
    // SAFETY: the caller's promise.
    unsafe { (bytes.start as *mut u8).write_bytes(0, bytes.len()) }
}

/// Makes used bytes zero. Where a few samples are all written, the pages are resident, and writing
/// costs least. Otherwise most are probably not, and discarding keeps them so.
///
/// # Safety
/// The caller holds the bytes, and has put nothing in them.
#[inline]
pub unsafe fn clear_reused(bytes: Range<usize>) {
    const PIECE: usize = 1 << 20;
    // SAFETY: the caller's promise.
    unsafe {
        if bytes.len() < SAMPLE_FROM {
            return write_zeroes(bytes);
        }
        for piece in (align_down(bytes.start, page_size())..bytes.end).step_by(PIECE) {
            clear_piece(piece.max(bytes.start)..bytes.end.min(piece + PIECE));
        }
    }
}

/// # Safety
/// As for [`clear_reused`].
unsafe fn clear_piece(bytes: Range<usize>) {
    let pages = align_up(bytes.start, page_size())..align_down(bytes.end, page_size());
    // Odd pages, so as not to fall in with a stride.
    let sample = |eighth: usize| pages.start + (align_down(pages.len() / 8 * eighth, STEP) | STEP);
    // SAFETY: the caller's promise.
    unsafe {
        let is_sparse = || [2, 4, 7].map(sample).into_iter().any(|at| is_zero(at..at + STEP));
        if pages.len() < SAMPLE_FROM - STEP
            || is_keeping_pages()
            || !is_sparse()
            || !discard(pages.clone())
        {
            return write_zeroes(bytes);
        }
        for end in [bytes.start..pages.start, pages.end..bytes.end] {
            if !is_zero(end.clone()) {
                write_zeroes(end);
            }
        }
    }
}

/// Clears the first `len` bytes of a run that `alloc` has just returned, skipping clean pages.
pub fn clear(run: &Run, len: usize) {
    let drops = len >= DISCARD_FROM && !is_filled(run.len()) && !is_keeping_pages();
    let wanted = run.start()..run.start() + align_up(len, page_size());
    for stretch in Plane::Dirty.stretches(wanted, true) {
        // SAFETY: the caller holds the run, and has put nothing in it.
        unsafe {
            if !drops || !discard(stretch.clone()) {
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
/// The caller holds both blocks, which are at least `len` bytes long. The new one has its own run.
pub unsafe fn move_out(from: usize, to: usize, len: usize) {
    const PIECE: usize = 4 << 20;
    let copy = |part: Range<usize>| {
        let (source, target) = ((from + part.start) as *const u8, (to + part.start) as *mut u8);
        // SAFETY: the caller's promise.
        unsafe { target.copy_from_nonoverlapping(source, part.len()) }
    };
    let pages = align_down(to, STEP)..align_up(to + len, STEP);
    if Plane::Dirty.find(pages.clone(), false).is_none() {
        return copy(0..len);
    }
    let mut given_up = from;
    for page in pages.step_by(STEP) {
        let part = page.max(to) - to..(page + STEP - to).min(len);
        let source = from + part.start..from + part.end;
        // SAFETY: the caller's promise; what has been copied is not needed again.
        unsafe {
            if Plane::Dirty.get(page) || !is_zero(source.clone()) {
                copy(part);
            }
            if len >= 4 * PIECE && !is_keeping_pages() && source.end - given_up >= PIECE {
                discard_within(given_up..source.end);
                given_up = align_down(source.end, page_size());
            }
        }
    }
}
