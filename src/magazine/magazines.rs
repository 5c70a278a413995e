//! A thread's just-freed blocks, by size: the one cache in front of SLOB, genalloc and the page
//! allocator.
//!
//! Its budget in bytes follows the thread: misses raise it and overflows lower it. A thread that
//! allocates little, or has turned to freeing, keeps nothing.

use super::list::BINS;
use super::pile::{Entry, Pile, bin};
use super::{Depot, UNIT};
use crate::os::align_up;
use crate::os::plain::{Plain, zeroed_struct};

/// Misses that earn no budget. Set by the `idle_threads` test.
const GRACE: usize = 48;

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
        piles: [Pile; BINS + 2],
    }
}

impl Stash {
    fn pop(&self, bin: usize) -> Option<usize> {
        self.piles[bin].pop().inspect(|top| self.bytes.sub(top.size())).map(Entry::block)
    }

    /// A block of `size` bytes, a multiple of a unit up to [`MAX_STASHED`](super::MAX_STASHED), or
    /// one at most a quarter larger. Which of three bins has it cannot be predicted, so the choice
    /// takes no branch.
    #[inline(always)]
    pub fn take(&self, size: usize, align: usize) -> Option<usize> {
        let (least, first) = (Entry::new(1, size), bin(size));
        let misaligned = |top: Entry| top.block() & (align - 1) & !(UNIT - 1) != 0;
        let unfit = |bin: usize| {
            let top = self.piles[bin].top();
            (top < least) | misaligned(top)
        };
        let (own, next) = (unfit(first), unfit(first + 1));
        let pile = &self.piles[first + usize::from(own) + usize::from(own & next)];
        let top = pile.top();
        if top.units_over(least)? > size / 4 / UNIT || misaligned(top) {
            return None;
        }
        self.takes.add(1);
        // SAFETY: an entry that is no less than `least` is a block's.
        unsafe { pile.remove(top) };
        self.bytes.sub(top.size());
        Some(top.block())
    }

    /// After `take` has failed, takes over the depot's blocks of about `size` bytes, and says how
    /// many bytes they are.
    #[inline]
    pub fn restock(&self, size: usize, depot: &Depot) -> usize {
        let pile = &self.piles[bin(size)];
        let wanted = pile.is_empty() && self.bytes.get() < self.budget.get();
        let bytes = if wanted { depot.take(size, pile) } else { 0 };
        self.bytes.add(bytes);
        bytes
    }

    /// Notes that `take` failed, and returns the size to allocate instead.
    ///
    /// If the bin's block was too small or not aligned, it is released, and the new one gets the
    /// bin's largest size, which suits every request. So sizes that vary come to hit, and one that
    /// repeats stays exact. Now and then another block goes, so that stale sizes do not add to a
    /// growing heap.
    #[inline]
    pub fn missed(&self, size: usize, release: impl FnMut(usize)) -> usize {
        self.misses.add(1);
        if self.misses.get() > GRACE {
            self.budget.set((self.budget.get() + size).min(super::config::stash_max()));
        }
        let unfit = self.pop(bin(size));
        let stale = if self.misses.get().is_multiple_of(16) { self.evict() } else { None };
        unfit.into_iter().chain(stale).for_each(release);
        if unfit.is_some() {
            align_up(size, (1 << (size - 1).ilog2() >> 3).max(UNIT))
        } else {
            size
        }
    }

    /// Keeps `block` if there is room.
    ///
    /// # Safety
    /// The caller gives up `block`, which has eight bytes or more and is `size` bytes by the same
    /// measure that `take` is given, at most [`MAX_STASHED`](super::MAX_STASHED).
    #[inline(always)]
    pub unsafe fn put(&self, block: usize, size: usize) -> bool {
        let fits = || self.bytes.get() + size <= self.budget.get();
        // SAFETY: the caller's promise.
        if !unsafe { self.piles[bin(size)].push_if(Entry::new(block, size), block, fits) } {
            return false;
        }
        self.bytes.add(size);
        self.puts.add(1);
        true
    }

    /// Notes that `put` failed, and releases what the lower budget has no room for.
    #[inline]
    pub fn overflowed(&self, size: usize, release: impl FnMut(usize)) {
        self.budget.set(self.budget.get().saturating_sub(size / 2));
        let evict = || self.pop(bin(size)).or_else(|| self.evict());
        let excess = || if self.bytes.get() > self.budget.get() { evict() } else { None };
        core::iter::from_fn(excess).for_each(release);
    }

    /// Releases every block, and forgets the thread's habits.
    pub fn drain(&self, release: impl FnMut(usize)) {
        self.budget.set(0);
        self.misses.set(0);
        let bins = (0..BINS).take_while(|_| self.bytes.get() > 0);
        bins.flat_map(|bin| core::iter::from_fn(move || self.pop(bin))).for_each(release);
    }

    fn evict(&self) -> Option<usize> {
        let from_hand = (0..BINS).map(|step| (self.hand.get() + step) % BINS);
        let bin = from_hand
            .take_while(|_| self.bytes.get() > 0)
            .find(|&bin| !self.piles[bin].is_empty())?;
        self.hand.set(bin + 1);
        self.pop(bin)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}
