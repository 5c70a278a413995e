//! The side table: 32 bits for each KiB of address space, outside the memory that they describe.
//! `block::table` says what they mean. They are zero where no block starts.
//!
//! Each leaf of the map that needs it has the part of the table for its 32 MiB. A root of its own
//! leads to that part in one step. Leaves that lie a multiple of 256 GiB apart share a place in the
//! root, and the later one is found only through the map.

use crate::os::discard::discard_within;
use crate::os::opaque;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The bytes that one entry covers, and those that one part does.
pub const GRAIN: usize = 1 << 10;
pub(super) const PART_SPAN: usize = 32 << 20;
const PLACES: usize = 1 << 13;

/// The holder of the block that starts in its KiB writes it.
pub type Entry = Plain<u32>;

zeroed_struct! {
    pub(super) struct Part {
        entries: [Entry; PART_SPAN / GRAIN],
    }
}

zeroed_struct! {
    /// Each place is written once.
    struct Root {
        // The last address that the place's part covers, which is never zero.
        last: [AtomicUsize; PLACES],
        // Where the entry of address 0 would be if the part began there.
        origin: [AtomicUsize; PLACES],
    }
}

static ROOT: Root = Zeroed::ZERO;

#[inline(always)]
fn place(address: usize) -> usize {
    address / PART_SPAN % PLACES
}

/// The entry for `address`, which may be any address, if the root leads to it.
#[inline(always)]
pub fn through_root(address: usize) -> Option<&'static Entry> {
    let place = opaque(place(address));
    // SAFETY: it is a remainder.
    unsafe { core::hint::assert_unchecked(place < PLACES) };
    // Acquire pairs with the Release in `add_to_root`, and orders the relaxed load below.
    if ROOT.last[place].load(Acquire) != address | (PART_SPAN - 1) {
        return None;
    }
    let origin = ROOT.origin[place].load(Relaxed) as *const Entry;
    // SAFETY: the part covers the address, and is metadata.
    Some(unsafe { origin.wrapping_add(address / GRAIN).as_ref().unwrap_unchecked() })
}

impl Part {
    #[inline(always)]
    pub(super) fn entry(&self, address: usize) -> &Entry {
        &self.entries[address % PART_SPAN / GRAIN]
    }

    /// Has the root lead here for the addresses from `start`, unless its place is taken.
    pub(super) fn add_to_root(&'static self, start: usize) {
        let origin =
            (self as *const Part as usize).wrapping_sub(start / GRAIN * size_of::<Entry>());
        let place = place(start);
        // Relaxed: `last` publishes it. The origin is that of no other part, unless it is zero.
        if origin != 0 && ROOT.origin[place].compare_exchange(0, origin, Relaxed, Relaxed).is_ok() {
            // Release pairs with the Acquire in `through_root`.
            ROOT.last[place].store(start | (PART_SPAN - 1), Release);
        }
    }

    /// Returns the pages of the table that cover nothing but `range`, which is within this part.
    ///
    /// # Safety
    /// No block starts in the range, and none can meanwhile.
    pub(super) unsafe fn discard(&self, range: Range<usize>) {
        let first = self.entry(range.start) as *const Entry as usize;
        // SAFETY: by the caller's promise the entries are zero, as they will be afterwards.
        unsafe { discard_within(first..first + range.len() / GRAIN * size_of::<Entry>()) };
    }
}
