//! The wholly free pages inside a slab, a span or a chunk, as masks with a bit for each 4 KiB.
//!
//! A page is *idle* if it was free at the reclaimer's last pass and no block has used it since. The
//! next pass returns it to the system, and it is then *absent*: zero, and not resident.

use crate::os::discard::discard_around;
use crate::os::notes::notes;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::sys::page_size;
use crate::os::{align_down, align_up};
use crate::page::{self, Run, STEP};
use core::ops::Range;

zeroed_struct! {
    /// Belongs to whoever may allocate from the run. Pages past the first 256 KiB never count as
    /// free.
    pub struct FreePages {
        idle: Plain<u64>,
        absent: Plain<u64>,
        // The absent pages that have been resident before.
        returned: Plain<u64>,
    }
}

/// The pages between two offsets in a run, which are multiples of a step.
#[inline(always)]
fn mask(start: usize, end: usize) -> u64 {
    let below = |offset: usize| {
        1u64.checked_shl((offset / STEP).min(64) as u32).unwrap_or(0).wrapping_sub(1)
    };
    below(end) & !below(start)
}

/// The stretches of `run` that `pages` has.
fn stretches(run: &Run, mut pages: u64) -> impl Iterator<Item = Range<usize>> {
    core::iter::from_fn(move || {
        let first = Some(pages.trailing_zeros()).filter(|&first| first < 64)?;
        let (start, len) =
            (first as usize * STEP, (pages >> first).trailing_ones() as usize * STEP);
        pages &= !mask(start, start + len);
        Some(run.start() + start..run.start() + start + len)
    })
}

fn bytes(pages: u64) -> usize {
    pages.count_ones() as usize * STEP
}

impl FreePages {
    /// The kernel's pages that lie wholly in `range`, a part of `run`.
    pub fn within(run: &Run, range: Range<usize>) -> u64 {
        let start = align_up(range.start, page_size());
        mask(start - run.start(), align_down(range.end, page_size()).max(start) - run.start())
    }

    /// The kernel's pages that have any part of `range`, a part of `run`.
    #[inline(always)]
    pub fn around(run: &Run, range: Range<usize>) -> u64 {
        let (start, end) = (align_down(range.start, page_size()), align_up(range.end, page_size()));
        mask(start - run.start(), end - run.start())
    }

    /// Notes which pages of a run that has just been allocated, and not populated, are not
    /// resident.
    pub fn start(&self, run: &Run) {
        self.untouched(page::clean_pages(run).fold(0, |all, pages| all | Self::within(run, pages)));
    }

    /// Notes that `pages`, which count as resident, are free, zero and not resident.
    pub fn untouched(&self, pages: u64) {
        self.absent.set(self.absent.get() | pages);
        notes().absent.add(bytes(pages));
    }

    pub fn has_absent(&self) -> bool {
        self.absent.get() != 0
    }

    /// Notes that `range` of `run` is about to be written, and returns its pages that were absent.
    #[inline(always)]
    pub fn touch(&self, run: &Run, range: Range<usize>) -> u64 {
        if self.idle.get() | self.absent.get() == 0 {
            return 0;
        }
        let pages = Self::around(run, range);
        let absent = self.absent.get() & pages;
        self.idle.set(self.idle.get() & !pages);
        if absent != 0 {
            notes().faulted.add(bytes(self.returned.get() & absent));
            notes().absent.sub(bytes(absent));
            self.absent.set(self.absent.get() & !absent);
            self.returned.set(self.returned.get() & !absent);
        }
        absent
    }

    /// Writes zeroes over `range` of `run`, but for the pages that `touch` said were `absent`.
    ///
    /// # Safety
    /// The caller holds the range, and has put nothing in it.
    pub unsafe fn clear(run: &Run, range: Range<usize>, absent: u64) {
        let mut from = range.start;
        for skipped in stretches(run, absent).chain(core::iter::once(range.end..range.end)) {
            let len = skipped.start.min(range.end).saturating_sub(from);
            // SAFETY: a part of the caller's range.
            unsafe { (from as *mut u8).write_bytes(0, len) };
            from = skipped.end.clamp(from, range.end);
        }
    }

    /// Notes the pages that are `free` at this pass, and says which of them are to go back.
    pub fn age(&self, free: u64, everything: bool) -> u64 {
        let due = free & !self.absent.get() & if everything { !0 } else { self.idle.get() };
        self.idle.set(free);
        due
    }

    /// Returns `pages` of `run` to the system, and says which went. The caller holds no lock, and
    /// then tells `note_discarded`.
    ///
    /// # Safety
    /// The pages are free, and nobody can allocate from them meanwhile.
    pub unsafe fn discard(run: &Run, pages: u64) -> u64 {
        let due = stretches(run, pages).fold(0, |all, stretch| all | Self::within(run, stretch));
        if let Some(all) = stretches(run, due).reduce(|first, last| first.start..last.end) {
            page::break_up(all);
        }
        let mut gone = due;
        for stretch in stretches(run, due) {
            // SAFETY: the caller's promise.
            unsafe { discard_around(stretch, &mut |kept| gone &= !Self::within(run, kept)) };
        }
        gone
    }

    pub fn note_discarded(&self, pages: u64) {
        let new = pages & !self.absent.get();
        self.absent.set(self.absent.get() | new);
        self.returned.set(self.returned.get() | new);
        notes().absent.add(bytes(new));
        notes().returned.add(bytes(new));
    }

    /// Counts every page as resident again, as when the run is released.
    #[inline]
    pub fn forget(&self) {
        if self.has_absent() {
            notes().absent.sub(bytes(self.absent.get()));
        }
        [&self.idle, &self.absent, &self.returned].iter().for_each(|pages| pages.set(0));
    }
}
