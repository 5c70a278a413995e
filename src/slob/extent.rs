//! A thread's extents: one stretch of free units for each list, taken out of its span.
//!
//! The thread cuts blocks from the front of an extent, and adds those that it frees at either end,
//! with no lock. So blocks that come and go in address order meet the lists once for many. To its
//! span an extent is one block, though it has no header.

use super::lists::{self, LISTS};
use super::span::{Found, Search, Span};
use crate::block::UNIT;
use crate::block::header::{self, HEADER};
use crate::budget::FreePages;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::page::Run;

/// The most units that a new extent has.
const MOST_UNITS: u16 = ((128 << 10) / UNIT) as u16;

/// A request for a block.
pub struct Request {
    /// `size + align` is at most 128 KiB and a unit, and `align` is at least a unit.
    pub size: usize,
    pub align: usize,
    pub zero: bool,
    /// The thread's number.
    pub thread: usize,
    pub node: usize,
    /// It may use an extent, and start one.
    pub may_keep: bool,
}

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
        // SAFETY: the units have just left the extent.
        unsafe { header::write(block, len.into()) };
        Some(Found { span, block, spare: 0, absent: self.absent.get() })
    }

    /// Becomes the `units` at `block`, and gives back what it was.
    #[inline(always)]
    fn replace(&self, run: Option<&'static Run>, block: usize, units: usize, absent: u64) {
        if let (Some(old), units @ 1..) = (self.run.get(), self.units.get()) {
            // SAFETY: the units are this extent's.
            unsafe { lists::free_untouched(old, self.block.get(), units, self.absent.get()) };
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
        // One more than the shard that the thread has last allocated from as its own, or 0.
        shard: Plain<usize>,
        lists: [Extent; LISTS],
    }
}

impl Extents {
    /// A block from the extent of the request's list, or else from the lists.
    #[inline]
    pub fn slob_alloc(&self, request: Request) -> Option<usize> {
        let Request { size, align, zero, thread, node, may_keep } = request;
        let (list, len) = (lists::list_for(size + align - UNIT), header::units_for(size) as u16);
        let extent = Some(&self.lists[list % LISTS]).filter(|_| may_keep && align == UNIT);
        let found = extent.and_then(|extent| extent.cut(len)).or_else(|| {
            // First, so that the search can merge it with the hole behind it.
            extent.inspect(|extent| extent.release());
            let spare = if extent.is_some() { MOST_UNITS } else { 0 };
            let shard = lists::shard_of(thread, node);
            let found = lists::slob_alloc(shard, node, list, Search { len, align, spare })?;
            self.shard.set(shard + 1);
            if let Some(extent) = extent {
                let rest = found.block + usize::from(len) * UNIT;
                extent.replace(Some(found.span.0), rest, found.spare.into(), found.absent);
            }
            Some(found)
        })?;
        if zero {
            // SAFETY: the block is new and this large.
            unsafe {
                FreePages::clear(found.span.0, found.block..found.block + size, found.absent)
            };
        }
        Some(found.block)
    }

    /// Whether `run`, a span, is in the thread's own shard.
    #[inline(always)]
    pub fn is_own(&self, run: &'static Run) -> bool {
        usize::from(Span(run).shard.get()) + 1 == self.shard.get()
    }

    /// Frees the block of `units` at `block` in `run`, a span, to the extent of that span's list.
    ///
    /// # Safety
    /// The caller gives up the block, and has `units` from its header.
    #[inline]
    pub unsafe fn slob_free(&self, run: &'static Run, block: usize, units: usize) {
        let (span, extent) = (Span(run), self.of(run));
        // SAFETY: the caller's promise.
        unsafe { header::erase(block) };
        // Units of different spans never meet, since a span's first unit is not used.
        let (start, held) = (extent.block.get(), extent.units.get());
        if held > 0 && (start + held * UNIT == block || block + units * UNIT == start) {
            extent.block.set(start.min(block));
            extent.units.add(units);
            if extent.absent.get() != 0 {
                let used = FreePages::around(run, block - HEADER..block + units * UNIT - HEADER);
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

    /// Makes a block `size` bytes long, at most 128 KiB, where it is; false if there is no room.
    ///
    /// # Safety
    /// The caller holds the block, and has `units` from its header.
    pub unsafe fn resize(
        &self,
        run: &'static Run,
        block: usize,
        units: usize,
        size: usize,
    ) -> bool {
        let behind = self.lists.iter().find(|extent| extent.block.get() == block + units * UNIT);
        behind.inspect(|extent| extent.release());
        // SAFETY: the caller's promise.
        unsafe { lists::resize(run, block, units, size) }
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
