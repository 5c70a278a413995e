//! A magazine for each size, and their share of the budget.

use super::stack::{Entry, Magazine, bin};
use crate::block::UNIT;
use crate::budget::Allowance;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse};
use crate::page::BINS;

zeroed_struct! {
    /// One thread at a time writes it. The allowance holds the sum of the sizes of its blocks.
    pub struct Magazines {
        pub allowance: Allowance,
        pub takes: Plain<usize>,
        pub puts: Plain<usize>,
        // Where eviction looks next.
        hand: Plain<usize>,
        // Two more than there are bins, which stay empty, so that `take` may look past the last.
        bins: [Magazine; BINS + 2],
    }
}

impl Magazines {
    /// The magazine that blocks of `size` bytes go in.
    #[inline(always)]
    pub fn of(&self, size: usize) -> &Magazine {
        &self.bins[bin(size)]
    }

    pub fn pop(&self, magazine: &Magazine) -> Option<Entry> {
        magazine.pop().inspect(|top| self.allowance.release(top.size()))
    }

    /// A block of `size` bytes, a multiple of a unit up to `MAX_SIZE`, or one at most a quarter
    /// larger. Which of three bins has it cannot be predicted, so the choice takes no branch.
    #[inline(always)]
    pub fn take(&self, size: usize, align: usize) -> Option<usize> {
        let (least, first) = (Entry::new(0, size), bin(size));
        let misaligned = |top: Entry| top.block() & (align - 1) & !(UNIT - 1) != 0;
        let unfit = |bin: usize| {
            let top = self.bins[bin].top();
            (top < least) | misaligned(top)
        };
        let (own, next) = (unfit(first), unfit(first + 1));
        let magazine = &self.bins[first + usize::from(own) + usize::from(own & next)];
        let top = magazine.top();
        if top.units_over(least) > size / 4 / UNIT || misaligned(top) {
            core::hint::cold_path();
            return None;
        }
        self.takes.add(1);
        // SAFETY: an entry that is no less than `least` is a block's.
        unsafe { magazine.remove(top) };
        self.allowance.release(top.size());
        Some(top.block())
    }

    /// Keeps `block` if `fits` counts it into the allowance. Aborts if it was the last to come.
    ///
    /// # Safety
    /// The caller gives up `block`, which has eight bytes or more and is `size` bytes by the same
    /// measure that `take` is given, at most `MAX_SIZE`.
    #[inline(always)]
    pub unsafe fn put(
        &self,
        block: usize,
        size: usize,
        fits: impl FnOnce(&Allowance, usize) -> bool,
    ) -> bool {
        let (entry, magazine) = (Entry::new(block, size), self.of(size));
        if magazine.top() == entry {
            misuse(Misuse::DoubleFree, block);
        }
        if !fits(&self.allowance, size) {
            core::hint::cold_path();
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { magazine.push(entry) };
        self.puts.add(1);
        true
    }

    /// Takes out a block from each magazine in turn.
    pub fn evict(&self) -> Option<Entry> {
        if self.allowance.held() == 0 {
            return None;
        }
        let mut from_hand = (0..BINS).map(|step| (self.hand.get() + step) % BINS);
        let bin = from_hand.find(|&bin| !self.bins[bin].is_empty())?;
        self.hand.set(bin);
        self.pop(&self.bins[bin])
    }

    /// Moves eviction on to the next magazine.
    pub fn turn(&self) {
        self.hand.add(1);
    }
}
