//! A magazine for each size, and their share of the budget.

use super::stack::{Entry, Magazine, Slot, bin};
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
        // The medium block that came last, which joins its magazine when the next one comes. Its
        // header is often not in the processor's cache, and until its magazine is known, every
        // later access to any of them would have to wait.
        latest: Slot,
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
        let suits = |entry: Entry| entry.units_over(least) <= size / 4 / UNIT && !misaligned(entry);
        let mut entry = magazine.top();
        if suits(entry) {
            // SAFETY: an entry that suits is a block's.
            unsafe { magazine.remove(entry) };
        } else {
            core::hint::cold_path();
            entry = Some(self.latest.get()).filter(|&latest| suits(latest))?;
            self.latest.set(Entry::NONE);
        }
        self.takes.add(1);
        self.allowance.release(entry.size());
        Some(entry.block())
    }

    /// Keeps `block` if `fits` counts it into the allowance. Aborts if it was the last to come.
    /// `has_header` is the same for all blocks.
    ///
    /// # Safety
    /// The caller gives up `block`, which has eight bytes or more and is `size` bytes by the same
    /// measure that `take` is given, at most `MAX_SIZE`.
    #[inline(always)]
    pub unsafe fn put(
        &self,
        block: usize,
        size: usize,
        has_header: bool,
        fits: impl FnOnce(&Allowance, usize) -> bool,
    ) -> bool {
        let entry = Entry::new(block, size);
        let last = if has_header { self.latest.get() } else { self.of(size).top() };
        if last == entry {
            misuse(Misuse::DoubleFree, block);
        }
        if !fits(&self.allowance, size) {
            core::hint::cold_path();
            return false;
        }
        if has_header {
            self.latest.set(entry);
        }
        let joins = if has_header { last } else { entry };
        if joins != Entry::NONE {
            // SAFETY: the promise of this caller, or of the last one.
            unsafe { self.of(joins.size()).push(joins) };
        }
        self.puts.add(1);
        true
    }

    /// Takes out a block from each magazine in turn, and the latest when they are empty.
    pub fn evict(&self) -> Option<Entry> {
        if self.allowance.held() == 0 {
            return None;
        }
        let mut from_hand = (0..BINS).map(|step| (self.hand.get() + step) % BINS);
        let Some(bin) = from_hand.find(|&bin| !self.bins[bin].is_empty()) else {
            let latest = Some(self.latest.get()).filter(|&latest| latest != Entry::NONE)?;
            self.latest.set(Entry::NONE);
            self.allowance.release(latest.size());
            return Some(latest);
        };
        self.hand.set(bin);
        self.pop(&self.bins[bin])
    }

    /// Moves eviction on to the next magazine.
    pub fn turn(&self) {
        self.hand.add(1);
    }
}
