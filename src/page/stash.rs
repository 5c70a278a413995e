//! A thread's just-freed blocks, by size: the one cache in front of SLOB, genalloc and the page
//! allocator.
//!
//! Its budget in bytes follows the thread: misses raise it and overflows lower it. A thread that
//! allocates little, or has turned to freeing, keeps nothing.

use super::UNIT;
use super::list::{BINS, bin_of};
use crate::os::align_up;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::text::{Misuse, misuse};

/// Misses that earn no budget. Set by the `idle_threads` test.
const GRACE: usize = 48;

/// The largest block that a stash takes.
pub const MAX_SIZE: usize = 1 << 20;

/// A block's address, under its units less one; zero is no block. So one comparison of two entries
/// says both that there is a block and that it is large enough. A stashed block starts with the
/// entry of the next in its bin.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry(usize);

impl Entry {
    const ADDRESS_BITS: u32 = 48;
    /// Moves a multiple of a unit to where an entry has its size.
    const SHIFT: u32 = Entry::ADDRESS_BITS - UNIT.ilog2();

    #[inline(always)]
    fn new(block: usize, size: usize) -> Entry {
        Entry(((size - UNIT) << Entry::SHIFT) + block)
    }

    #[inline(always)]
    fn block(self) -> usize {
        self.0 % (1 << Entry::ADDRESS_BITS)
    }

    #[inline(always)]
    fn size(self) -> usize {
        (self.0 >> Entry::ADDRESS_BITS) * UNIT + UNIT
    }
}

zeroed_struct! {
    /// Only its thread writes it. `bytes` is the sum of the sizes of its blocks.
    pub struct Stash {
        bytes: Plain<usize>,
        budget: Plain<usize>,
        pub takes: Plain<usize>,
        pub puts: Plain<usize>,
        misses: Plain<usize>,
        // Where eviction looks next.
        hand: Plain<usize>,
        // Two more than there are bins, which stay empty, so that `take` may look past the last.
        tops: [Plain<usize>; BINS + 2],
    }
}

/// A bin ends with its largest size.
#[inline(always)]
fn bin(size: usize) -> usize {
    static BY_UNITS: [u8; 2304] = {
        let (mut bins, mut units) = ([0; 2304], 1);
        while units < bins.len() {
            bins[units] = bin_of(units - 1) as u8;
            units += 1;
        }
        bins
    };
    BY_UNITS.get(size / UNIT).map_or_else(|| bin_of(size / UNIT - 1), |&bin| bin as usize % BINS)
}

impl Stash {
    #[inline(always)]
    fn top(&self, bin: usize) -> Entry {
        Entry(self.tops[bin].get())
    }

    /// Takes the top block of `bin`, which is `top`.
    #[inline(always)]
    fn remove(&self, bin: usize, top: Entry) -> usize {
        // SAFETY: `put` wrote an entry into this block, which has been ours since.
        let next = Entry(unsafe { (top.block() as *const usize).read() });
        if next.0 % UNIT != 0 {
            misuse(Misuse::CorruptList, top.block());
        }
        self.tops[bin].set(next.0);
        self.bytes.sub(top.size());
        top.block()
    }

    fn pop(&self, bin: usize) -> Option<usize> {
        (self.top(bin).0 != 0).then(|| self.remove(bin, self.top(bin)))
    }

    /// A block of `size` bytes, a multiple of a unit up to [`MAX_SIZE`], or one at most a quarter
    /// larger. Which of three bins has it cannot be predicted, so the choice takes no branch.
    #[inline(always)]
    pub fn take(&self, size: usize) -> Option<usize> {
        let (least, first) = (Entry::new(1, size), bin(size));
        let (own, next) = (self.top(first) < least, self.top(first + 1) < least);
        let bin = first + usize::from(own) + usize::from(own & next);
        let top = self.top(bin);
        let excess = top.0.checked_sub(least.0)? >> Entry::ADDRESS_BITS;
        (excess <= size / 4 / UNIT).then(
            #[inline(always)]
            || {
                self.takes.add(1);
                self.remove(bin, top)
            },
        )
    }

    /// Notes that `take` failed, and returns the size to allocate instead.
    ///
    /// If the bin's block was too small, it is released, and the new one gets the bin's largest
    /// size, which suits every request. So sizes that vary come to hit, and one that repeats stays
    /// exact. Now and then another block goes, so that stale sizes do not add to a growing heap.
    #[inline]
    pub fn missed(&self, size: usize, release: impl FnMut(usize)) -> usize {
        self.misses.add(1);
        if self.misses.get() > GRACE {
            self.budget.set((self.budget.get() + size).min(super::config::stash_max()));
        }
        let too_small = self.pop(bin(size));
        let stale = if self.misses.get().is_multiple_of(16) { self.evict() } else { None };
        too_small.into_iter().chain(stale).for_each(release);
        if too_small.is_some() {
            align_up(size, (1 << (size - 1).ilog2() >> 3).max(UNIT))
        } else {
            size
        }
    }

    /// Keeps `block` if there is room.
    ///
    /// # Safety
    /// The caller gives up `block`, which has eight bytes or more and is `size` bytes by the same
    /// measure that `take` is given, at most [`MAX_SIZE`].
    #[inline(always)]
    pub unsafe fn put(&self, block: usize, size: usize) -> bool {
        let bin = bin(size);
        let (entry, next) = (Entry::new(block, size), self.top(bin));
        if next == entry {
            misuse(Misuse::DoubleFree, block);
        }
        if self.bytes.get() + size > self.budget.get() {
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { (block as *mut usize).write(next.0) };
        self.tops[bin].set(entry.0);
        self.bytes.add(size);
        self.puts.add(1);
        true
    }

    /// Notes that `put` failed, and releases what the lower budget has no room for.
    #[inline]
    pub fn overflowed(&self, size: usize, release: impl FnMut(usize)) {
        self.budget.set(self.budget.get().saturating_sub(size / 2));
        self.shrink(release);
    }

    /// Releases every block, and forgets the thread's habits.
    pub fn drain(&self, release: impl FnMut(usize)) {
        self.budget.set(0);
        self.misses.set(0);
        self.shrink(release);
    }

    #[inline]
    fn shrink(&self, release: impl FnMut(usize)) {
        let over = || if self.bytes.get() > self.budget.get() { self.evict() } else { None };
        core::iter::from_fn(over).for_each(release);
    }

    fn evict(&self) -> Option<usize> {
        let from_hand = (0..BINS).map(|step| (self.hand.get() + step) % BINS);
        let bin = from_hand
            .take_while(|_| self.bytes.get() > 0)
            .find(|&bin| self.tops[bin].get() != 0)?;
        self.hand.set(bin + 1);
        self.pop(bin)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}
