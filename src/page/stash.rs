//! A thread's just-freed blocks, by size: the one cache in front of SLOB, genalloc and the page
//! allocator.
//!
//! Its budget in bytes follows the thread: misses raise it and overflows lower it. A thread that
//! allocates little, or has turned to freeing, keeps nothing.

use super::list::{BINS, Occupied, bin_of};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::text::{Misuse, misuse};

/// The most that one stash holds. Set by the `medium` pattern.
const MAX_BUDGET: usize = 4 << 20;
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
        misses: Plain<usize>,
        // Where eviction looks next.
        hand: Plain<usize>,
        // Set for every bin with a block, and cleared lazily.
        occupied: Occupied,
        tops: [Plain<usize>; BINS],
    }
}

impl Stash {
    #[inline(always)]
    fn pop(&self, bin: usize, size: usize) -> Option<(usize, usize)> {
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
        if bin_of(entry.size as usize / 16) != bin || entry.next % 16 != 0 {
            misuse(Misuse::CorruptList, block);
        }
        top.set(entry.next);
        self.bytes.sub(entry.size as usize);
        Some((block, entry.size as usize))
    }

    /// A block of `size` bytes, a multiple of 16, or one at most a quarter larger; and its size.
    #[inline(always)]
    pub fn take(&self, size: usize) -> Option<(usize, usize)> {
        let bin = bin_of(size / 16);
        self.pop(bin, size).or_else(|| if bin < 16 { None } else { self.pop(bin + 1, size) })
    }

    /// Notes that `take` failed. Now and then returns a block to release, so that sizes which are
    /// no longer asked for do not add to a growing heap.
    #[inline]
    pub fn missed(&self, size: usize) -> Option<usize> {
        self.misses.add(1);
        if self.misses.get() > GRACE {
            self.budget.set((self.budget.get() + size).min(MAX_BUDGET));
        }
        if self.misses.get().is_multiple_of(16) { self.evict() } else { None }
    }

    /// Keeps `block` if there is room.
    ///
    /// # Safety
    /// The caller gives up `block`, which has twelve bytes or more and is `size` bytes by the same
    /// measure that `take` is given.
    #[inline(always)]
    pub unsafe fn put(&self, block: usize, size: usize) -> bool {
        let bin = bin_of(size / 16);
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
        if next == 0 {
            self.occupied.set(bin, true);
        }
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
        loop {
            let after_hand = self.occupied.first_from(self.hand.get());
            let bin = after_hand.or_else(|| self.occupied.first_from(0))?;
            self.hand.set(bin + 1);
            match self.pop(bin, 0) {
                None => self.occupied.set(bin, false),
                Some((block, _)) => return Some(block),
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}
