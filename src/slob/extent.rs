//! A thread's extents: one stretch of free units for each list, taken out of its span.
//!
//! The thread cuts blocks from the front of an extent, and adds those that it frees at either end,
//! with no lock. So blocks that come and go in address order meet the lists once for many. To its
//! span an extent is one block, though its length is recorded nowhere else.

use super::length;
use super::lists::{self, LISTS};
use super::span::{Found, Search, Span};
use crate::block::{Measured, UNIT, usable};
use crate::budget::FreePages;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::page::Run;

/// The most units that a new extent has.
const MOST_UNITS: u16 = ((128 << 10) / UNIT) as u16;

zeroed_struct! {
    /// It is `units` long from the unit of `block`. Without a `run` it has none.
    struct Extent {
        run: Link<Run>,
        block: Plain<usize>,
        units: Plain<usize>,
        // The span's pages that were absent when the extent was cut. Its part of them still is.
        absent: Plain<u64>,
    }
}

impl Extent {
    #[inline(always)]
    fn cut(&self, len: u16) -> Option<Found> {
        let (left, block) = (self.units.get().checked_sub(len.into())?, self.block.get());
        let span = Span(self.run.get()?);
        self.units.set(left);
        self.block.set(block + usize::from(len) * UNIT);
        Some(Found { span, block, spare: 0, absent: self.absent.get() })
    }

    /// Becomes the `units` at `block`, and gives back what it was.
    #[inline(always)]
    fn replace(&self, run: Option<&'static Run>, block: usize, units: usize, absent: u64) {
        if let (Some(old), units @ 1..) = (self.run.get(), self.units.get()) {
            // SAFETY: the units are this extent's.
            unsafe { lists::free_units(old, self.block.get(), units, self.absent.get()) };
        }
        self.run.set(run);
        self.block.set(block);
        self.units.set(units);
        self.absent.set(absent);
    }

    fn release(&self) {
        self.replace(None, 0, 0, 0);
    }
}

zeroed_struct! {
    /// One thread at a time writes it.
    pub struct Extents {
        lists: [Extent; LISTS],
    }
}

impl Extents {
    /// A block for a thread of `shard`: from the extent of its list if the thread `may_keep`
    /// extents, or else from the lists.
    #[inline(always)]
    pub fn slob_alloc(
        &self,
        search: Search,
        shard: usize,
        node: usize,
        may_keep: bool,
        zero: bool,
    ) -> Option<usize> {
        let (len, list) = (search.bytes(), lists::list_for(search.bytes()));
        let extent = &self.lists[list % LISTS];
        let uses_extent = may_keep && extent.block.get() & (search.align - 1) == 0;
        let found = if uses_extent && let Some(found) = extent.cut(search.len) {
            found
        } else if uses_extent {
            // First, so that the search can merge it with the hole behind it.
            extent.release();
            let found =
                lists::slob_alloc(shard, node, list, Search { spare: MOST_UNITS, ..search })?;
            extent.replace(Some(found.span.0), found.block + len, found.spare.into(), found.absent);
            found
        } else {
            lists::slob_alloc(shard, node, list, search)?
        };
        // SAFETY: the units have just left their hole or extent.
        unsafe {
            length::record(found.span, found.block, len);
            if zero {
                FreePages::clear(
                    found.span.0,
                    found.block..found.block + usable(len),
                    found.absent,
                );
            }
        }
        Some(found.block)
    }

    /// Frees `block`, which is in `run`, a span, to the extent of that span's list.
    ///
    /// # Safety
    /// The caller gives up the block.
    #[inline]
    pub unsafe fn slob_free(&self, run: &'static Run, block: Measured) {
        let (span, extent) = (Span(run), self.of(run));
        // SAFETY: the caller's promise.
        unsafe { length::erase(block) };
        let (block, units) = (block.address, block.units());
        // Units of different spans never meet, since a span's first unit is not used.
        let (start, held) = (extent.block.get(), extent.units.get());
        if held > 0 && (start + held * UNIT == block || block + units * UNIT == start) {
            extent.block.set(start.min(block));
            extent.units.add(units);
            if extent.absent.get() != 0 {
                let first = block - span.header();
                let used = FreePages::around(run, first..first + units * UNIT);
                extent.absent.set(extent.absent.get() & !used);
            }
        } else {
            extent.replace(Some(run), block, units, 0);
        }
        // It must not be all that keeps a span. Without the lock, `free` is a hint.
        if extent.units.get() + usize::from(span.free.get()) >= span.capacity().into() {
            extent.release();
        }
    }

    /// Makes a block `len` bytes long, at most 128 KiB, where it is; false if that cannot be done.
    ///
    /// # Safety
    /// The caller holds `block`, which is in `run`.
    pub unsafe fn resize(&self, run: &'static Run, block: Measured, len: usize) -> bool {
        let end = block.address + block.len();
        if let Some(behind) = self.lists.iter().find(|extent| extent.block.get() == end) {
            behind.release();
        }
        // SAFETY: the caller's promise.
        unsafe { lists::resize(run, block, len) }
    }

    #[inline(always)]
    fn of(&self, run: &'static Run) -> &Extent {
        &self.lists[usize::from(Span(run).list.get()) % LISTS]
    }

    pub fn bytes(&self) -> usize {
        crate::os::view::total(
            self.lists.iter().map(|extent| extent.units.get().wrapping_mul(UNIT)),
        )
    }

    /// Gives all their units back to the spans.
    pub fn flush(&self) {
        self.lists.iter().for_each(Extent::release);
    }
}
