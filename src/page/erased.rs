//! Under the hardened backend, free pages have only zeroes. They are checked for that when they are
//! taken, and before a purge would wipe out the evidence.

use super::map::{Plane, STEP};
use crate::os::discard::discard;
use crate::os::sys::{self, Advice};
use crate::os::zeroes::is_zero;
use crate::os::{Misuse, align_down, align_up, misuse};
use crate::settings::modes::{self, HARDENED};
use core::ops::Range;

/// Makes `bytes` zero without a system call. If they are more than a page, it writes to none on
/// which they are zero already.
///
/// # Safety
/// The caller holds them.
#[inline]
pub unsafe fn erase(bytes: Range<usize>) {
    let mut written_from = bytes.start;
    // SAFETY: the caller's promise.
    let write = |part: Range<usize>| unsafe { (part.start as *mut u8).write_bytes(0, part.len()) };
    if bytes.len() <= STEP {
        return write(bytes);
    }
    for page in (align_down(bytes.start, STEP)..bytes.end).step_by(STEP) {
        let piece = page.max(bytes.start)..bytes.end.min(page + STEP);
        // SAFETY: the caller's promise.
        if unsafe { is_zero(piece.clone()) } {
            if written_from < piece.start {
                write(written_from..piece.start);
            }
            written_from = piece.end;
        }
    }
    write(written_from..bytes.end);
}

/// Aborts unless `bytes` are zero.
///
/// # Safety
/// The caller holds them.
#[inline]
pub unsafe fn check_erased(bytes: Range<usize>) {
    #[cold]
    unsafe fn report(mut bytes: Range<usize>) -> ! {
        let start = bytes.start;
        // SAFETY: the caller's promise.
        let written = bytes.find(|&at| unsafe { (at as *const u8).read_volatile() } != 0);
        misuse(Misuse::WriteAfterFree, written.unwrap_or(start))
    }
    // SAFETY: the caller's promise.
    unsafe {
        if !is_zero(bytes.clone()) {
            report(bytes);
        }
    }
}

/// As [`check_erased`] for an object of a slab, but it leaves out pages that no block has been in.
/// Reading would fault those in twice. [`note_used`] must hear of each object that is freed.
///
/// # Safety
/// The caller holds the bytes.
#[inline]
pub unsafe fn check_erased_if_used(bytes: Range<usize>) {
    let pages = pages_of(&bytes);
    // SAFETY: the caller's promise.
    let check = |part: Range<usize>| unsafe {
        check_erased(part.start.max(bytes.start)..part.end.min(bytes.end))
    };
    if Plane::Dirty.find(pages.clone(), false).is_none() {
        return check(pages);
    }
    for plane in [Plane::Dirty, Plane::Purged] {
        plane.stretches(pages.clone(), true).for_each(check);
    }
}

/// Notes that a block has been in `bytes`, which are in a slab.
#[inline]
pub fn note_used(bytes: Range<usize>) {
    Plane::Dirty.fill(pages_of(&bytes), true);
}

fn pages_of(bytes: &Range<usize>) -> Range<usize> {
    align_down(bytes.start, STEP)..align_up(bytes.end, STEP)
}

/// Checks those of `pages` that a block may have been in. The caller has just carved them out.
#[inline]
pub(super) fn check_free(pages: Range<usize>) {
    #[cold]
    fn check(pages: Range<usize>) {
        let clean = Plane::Dirty.stretches(pages.clone(), false);
        // SAFETY: the pages are mapped, free, and the caller's alone.
        unsafe {
            Plane::Dirty.stretches(pages, true).for_each(|dirty| check_erased(dirty));
            for purged in clean.flat_map(|clean| Plane::Purged.stretches(clean, true)) {
                // This maps the kernel's page of zeroes, which a later write would have to replace.
                sys::advise(purged.start, purged.len(), Advice::PopulateForReading);
                check_erased(purged.clone());
                discard(purged);
            }
        }
    }
    if modes::any(HARDENED) {
        check(pages);
    }
}

/// The same, for pages that are about to be used.
#[inline]
pub(super) fn check_taken(pages: Range<usize>) {
    check_free(pages.clone());
    forget_purges(pages);
}

/// The same, for pages that are about to be purged.
pub(super) fn before_purge(pages: Range<usize>) {
    if modes::any(HARDENED) {
        check_free(pages.clone());
        Plane::Dirty.stretches(pages, true).for_each(|dirty| Plane::Purged.fill(dirty, true));
    }
}

/// For pages that are no longer free, or no longer mapped.
#[inline]
pub(super) fn forget_purges(pages: Range<usize>) {
    if modes::any(HARDENED) {
        Plane::Purged.fill(pages, false);
    }
}
