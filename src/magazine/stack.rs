//! One magazine: a last-in, first-out list of free blocks of about one size, linked through them.

use crate::block::UNIT;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse};
use crate::page::{BINS, bin_of};

/// The largest block that a magazine takes.
pub const MAX_SIZE: usize = 1 << 20;

/// Up to this size, a table gives the bin.
pub const TABLED: usize = 36 << 10;

/// Which magazine a block of `size` bytes belongs in. A bin ends with its largest size.
#[inline(always)]
pub fn bin(size: usize) -> usize {
    static BY_UNITS: [u8; TABLED / UNIT + 1] = {
        let (mut bins, mut units) = ([0; _], 1);
        while units < bins.len() {
            bins[units] = bin_of(units - 1) as u8;
            units += 1;
        }
        bins
    };
    let bin = BY_UNITS.get(size / UNIT).map_or_else(|| bin_of(size / UNIT - 1), |&bin| bin.into());
    // SAFETY: `bin_of` gives no more.
    unsafe { core::hint::assert_unchecked(bin < BINS) };
    bin
}

/// Half a block's address, under its units; zero is no block. So one comparison of two entries says
/// both that there is a block and that it is large enough.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry(usize);

zeroed_struct! {
    /// A place for one entry, or none.
    pub struct Slot {
        entry: Plain<usize>,
    }
}

impl Slot {
    #[inline(always)]
    pub fn get(&self) -> Entry {
        Entry(self.entry.get())
    }

    #[inline(always)]
    pub fn set(&self, entry: Entry) {
        self.entry.set(entry.0);
    }
}

impl Entry {
    pub const NONE: Entry = Entry(0);
    const ADDRESS_BITS: u32 = 47;
    /// Moves a multiple of a unit to where an entry has its size.
    const SHIFT: u32 = Entry::ADDRESS_BITS - UNIT.ilog2();

    /// `size` is a multiple of a unit up to [`MAX_SIZE`].
    #[inline(always)]
    pub fn new(block: usize, size: usize) -> Entry {
        Entry((size << Entry::SHIFT) + block / 2)
    }

    #[inline(always)]
    pub fn block(self) -> usize {
        self.0 % (1 << Entry::ADDRESS_BITS) * 2
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        (self.0 >> Entry::ADDRESS_BITS) * UNIT
    }

    /// How many units this is larger than `other`, whose address is the lower one. If it is
    /// smaller, the result is at least the units of [`MAX_SIZE`].
    #[inline(always)]
    pub fn units_over(self, other: Entry) -> usize {
        self.0.wrapping_sub(other.0) >> Entry::ADDRESS_BITS
    }
}

zeroed_struct! {
    /// Each block starts with the entry of the one below it. There is one writer at a time.
    pub struct Magazine {
        top: Plain<usize>,
    }
}

impl Magazine {
    #[inline(always)]
    pub fn top(&self) -> Entry {
        Entry(self.top.get())
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.top.get() == 0
    }

    /// Puts a block on top. Aborts if it is there already.
    ///
    /// # Safety
    /// The caller gives up the block, which has eight bytes or more.
    #[inline(always)]
    pub unsafe fn push(&self, entry: Entry) {
        let next = self.top();
        if next == entry {
            misuse(Misuse::DoubleFree, entry.block());
        }
        // SAFETY: the caller's promise.
        unsafe { (entry.block() as *mut usize).write(next.0) };
        self.top.set(entry.0);
    }

    /// Takes off the top block.
    ///
    /// # Safety
    /// There is one, and `top` is its entry.
    #[inline(always)]
    pub unsafe fn remove(&self, top: Entry) {
        // SAFETY: `push` wrote an entry into this block, which has been ours since.
        let next = unsafe { (top.block() as *const usize).read() };
        if next % (UNIT / 2) != 0 {
            misuse(Misuse::CorruptList, top.block());
        }
        self.top.set(next);
        crate::os::arch::prefetch(Entry(next).block());
    }

    pub fn pop(&self) -> Option<Entry> {
        // SAFETY: the magazine is not empty.
        (!self.is_empty()).then(|| self.top()).inspect(|&top| unsafe { self.remove(top) })
    }

    /// Moves all the blocks to `empty`.
    pub fn move_to(&self, empty: &Magazine) {
        empty.top.set(self.top.get());
        self.top.set(0);
    }
}
