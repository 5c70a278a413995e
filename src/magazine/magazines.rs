//! A magazine for each bin, and their share of the budget.

use super::bin::{BINS, bin, bin_by_last};
use super::stack::Magazine;
use crate::block::{Measured, UNIT, last_unit};
use crate::budget::Allowance;
use crate::os::opaque;
use crate::os::plain::{Plain, zeroed_struct};

zeroed_struct! {
    /// One thread at a time writes it. The allowance holds the sum of the lengths of its blocks.
    pub struct Magazines {
        pub allowance: Allowance,
        // Where eviction looks next.
        hand: Plain<usize>,
        // One more than there are bins, which stays empty, so that `take` may look past the last.
        bins: [Magazine; BINS + 1],
    }
}

impl Magazines {
    /// The magazine for blocks of `size` bytes.
    #[inline(always)]
    pub fn of(&self, size: usize) -> &Magazine {
        &self.bins[bin(size)]
    }

    /// The top block of the magazine for `size` bytes.
    pub fn pop(&self, size: usize) -> Option<Measured> {
        self.pop_from(self.of(size))
    }

    fn pop_from(&self, magazine: &Magazine) -> Option<Measured> {
        let block = magazine.pop()?;
        self.allowance.release(block.len());
        Some(block)
    }

    /// The magazine for blocks with the unit `last` if its top has that, and else the next. Which
    /// it is cannot be predicted, so the choice takes no branch.
    #[inline(always)]
    fn likeliest(&self, last: usize) -> &Magazine {
        let own = bin_by_last(last);
        let bin = opaque(own + usize::from(!self.bins[own].top().has(last)));
        // SAFETY: there is a magazine past the last bin.
        unsafe { self.bins.get_unchecked(bin) }
    }

    /// Aborts if a damaged link is why `take` has no block of `size` bytes.
    pub fn check_link(&self, size: usize) {
        let magazine = self.likeliest(last_unit(size));
        if let Some(block) = magazine.pop() {
            // SAFETY: it has just left this magazine.
            unsafe { magazine.push(block) };
        }
    }

    /// A block that has the unit `last`, which is below 2^16, from its bin or the next.
    #[inline(always)]
    pub fn take(&self, last: usize, align: usize) -> Option<Measured> {
        let magazine = self.likeliest(last);
        let (top, block) = (magazine.top(), magazine.top().unpack());
        let suits = top.has(last) && block.address & (align - 1) & !(UNIT - 1) == 0;
        // SAFETY: so `has` says.
        unsafe { core::hint::assert_unchecked(!suits || block.last >= last) };
        // SAFETY: a top that holds anything is a block.
        if !suits || !unsafe { magazine.remove(block) } {
            core::hint::cold_path();
            return None;
        }
        self.allowance.release_units(block.units());
        Some(block)
    }

    /// Keeps `block` if the allowance has room for it, and it has not been freed already.
    ///
    /// # Safety
    /// The caller gives up `block`, which is at most `MAX_LEN` long.
    #[inline(always)]
    pub unsafe fn put(&self, block: Measured) -> bool {
        let magazine = &self.bins[bin_by_last(block.last)];
        if magazine.may_have(block) || !self.allowance.hold_units(block.units()) {
            core::hint::cold_path();
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { magazine.push(block) };
        true
    }

    /// Takes a block out of the first magazine from the hand on that has one.
    pub fn evict(&self) -> Option<Measured> {
        if self.allowance.held() == 0 {
            return None;
        }
        let hand = self.hand.get() % BINS;
        let bin = self.first_stocked(hand).or_else(|| self.first_stocked(0))?;
        self.hand.set(bin);
        self.pop_from(&self.bins[bin])
    }

    /// The first bin from `from` on that has a block. Most have none, so it skips several at a
    /// time.
    fn first_stocked(&self, from: usize) -> Option<usize> {
        const AT_ONCE: usize = 8;
        let (groups, _) = self.bins[from..].as_chunks::<AT_ONCE>();
        let is_empty = |group: &&[Magazine; AT_ONCE]| {
            group.iter().fold(0, |any, magazine| any | magazine.top().0) == 0
        };
        let start = from + AT_ONCE * groups.iter().take_while(is_empty).count();
        (start..BINS).find(|&bin| !self.bins[bin].is_empty())
    }

    /// Moves eviction on to the next magazine.
    pub fn turn(&self) {
        self.hand.add(1);
    }
}
