//! A thread's just-freed blocks, by size: the one cache in front of SLOB, genalloc and the page
//! allocator.
//!
//! Its budget in bytes follows the thread: misses raise it and overflows lower it. A thread that
//! allocates little, or has turned to freeing, keeps nothing.

use super::UNIT;
use super::list::{BINS, bin_of};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::text::{Misuse, misuse};
use crate::os::{align_up, arch::prefetch};

/// Misses that earn no budget. Set by the `idle_threads` test.
const GRACE: usize = 48;

/// The first bytes of a stashed block. Twelve, which is all that the smallest block has.
#[repr(C, packed(4))]
#[derive(Clone, Copy)]
struct Entry {
    next: usize,
    size: u32,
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
        tops: [Plain<usize>; BINS],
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
    fn pop(&self, bin: usize, size: usize) -> Option<usize> {
        let top = &self.tops[bin % BINS];
        let block = top.get();
        if block == 0 {
            return None;
        }
        // SAFETY: `put` wrote an entry into this block, which has been ours since.
        let entry = unsafe { (block as *const Entry).read() };
        if (entry.size as usize) < size {
            return None;
        }
        if entry.next % UNIT != 0 {
            misuse(Misuse::CorruptList, block);
        }
        top.set(entry.next);
        prefetch(entry.next);
        self.bytes.sub(entry.size as usize);
        Some(block)
    }

    /// A block of `size` bytes, a multiple of a unit, or one at most an eighth larger.
    #[inline(always)]
    pub fn take(&self, size: usize) -> Option<usize> {
        self.pop(bin(size), size).inspect(|_| self.takes.add(1))
    }

    /// As `take`, but settles for a block of the next two bins. Set by the `medium` pattern.
    pub fn take_roughly(&self, size: usize) -> Option<usize> {
        let bins = bin(size)..=bin(size + size / 4 / UNIT * UNIT).min(bin(size) + 2);
        bins.into_iter().find_map(|bin| self.pop(bin, size)).inspect(|_| self.takes.add(1))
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
        let too_small = self.pop(bin(size), 0);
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
    /// The caller gives up `block`, which has twelve bytes or more and is `size` bytes by the same
    /// measure that `take` is given.
    #[inline(always)]
    pub unsafe fn put(&self, block: usize, size: usize) -> bool {
        let bin = bin(size);
        let next = self.tops[bin].get();
        if next == block {
            misuse(Misuse::DoubleFree, block);
        }
        if self.bytes.get() + size > self.budget.get() {
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { (block as *mut Entry).write(Entry { next, size: size as u32 }) };
        self.tops[bin].set(block);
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
        self.pop(bin, 0)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}
