//! One cache's share of the budget.
//!
//! A cache earns a share by missing and loses it by overflowing, so one that is only ever freed to
//! keeps nothing. It borrows what it has earned only when it has something to keep.

use super::loans::BUDGET;
use crate::block::UNIT;
use crate::os::notes::notes;
use crate::os::plain::{Plain, zeroed_struct};

/// Misses that earn nothing, so that a thread with a few blocks keeps none. Set by the
/// `idle_threads_are_cheap` test.
const FREE_MISSES: usize = 32;
/// A cache that is being emptied repays its room in steps of this size, and keeps one step.
const SPARE_ROOM: usize = 1 << 20;
/// The least that is borrowed at a time.
const LEAST_LOAN: usize = 64 << 10;

/// How badly a cache wants a loan. The last of the budget is kept for those that want it more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A thread can hardly do without it.
    Essential,
    Usual,
    Optional,
}

zeroed_struct! {
    /// It has one writer at a time, as its cache has. `borrowed = room + the bytes in the cache`,
    /// and all three are multiples of a unit.
    pub struct Allowance {
        // In units, as the fast paths have the lengths of blocks.
        room: Plain<usize>,
        borrowed: Plain<usize>,
        earned: Plain<usize>,
        misses: Plain<usize>,
    }
}

impl Allowance {
    /// The bytes in the cache.
    pub fn held(&self) -> usize {
        self.borrowed.get().saturating_sub(self.room())
    }

    /// The bytes that it has borrowed and does not hold.
    pub fn room(&self) -> usize {
        self.room.get().wrapping_mul(UNIT)
    }

    /// Counts `bytes` into the cache, if what it has borrowed has room for them.
    #[inline(always)]
    fn hold(&self, bytes: usize) -> bool {
        self.hold_units(bytes / UNIT)
    }

    #[inline(always)]
    pub fn hold_units(&self, units: usize) -> bool {
        let (room, is_short) = self.room.get().overflowing_sub(units);
        if is_short {
            core::hint::cold_path();
            return false;
        }
        self.room.set(room);
        true
    }

    /// Counts `bytes` out of the cache.
    #[inline(always)]
    pub fn release(&self, bytes: usize) {
        self.release_units(bytes / UNIT);
    }

    #[inline(always)]
    pub fn release_units(&self, units: usize) {
        self.room.add(units);
    }

    /// As `hold`, borrowing more if the cache has earned that. Otherwise the cache has overflowed,
    /// and the caller evicts from it while it [`is_over`](Self::is_over).
    #[inline]
    pub fn hold_or_borrow(&self, bytes: usize) -> bool {
        if self.hold(bytes) {
            return true;
        }
        let unused = self.earned.get().saturating_sub(self.borrowed.get());
        if bytes - self.room() <= unused {
            if self.borrow(bytes, unused, Need::Usual) {
                return true;
            }
            if BUDGET.is_raised() {
                // Caches have been missing what they could not keep, so it keeps its claim.
                notes().unlent.add(bytes);
                self.earned.sub(bytes);
                return false;
            }
            // This may be a spike, and its blocks would keep the pages around them from going back.
            notes().unlent.add(unused);
        }
        self.overflowed(bytes);
        false
    }

    /// Notes that the cache had no room for `bytes`.
    #[inline]
    pub fn overflowed(&self, bytes: usize) {
        self.earned.set(self.earned.get().min(self.borrowed.get()).saturating_sub(bytes / 2));
    }

    /// As `hold`, borrowing more whether the cache has earned it or not.
    #[inline]
    pub fn hold_unearned(&self, bytes: usize, need: Need) -> bool {
        let held = self.hold(bytes) || self.borrow(bytes, usize::MAX, need);
        if !held && need == Need::Essential {
            notes().unlent.add(bytes);
            BUDGET.note_miss(bytes);
        }
        held
    }

    fn borrow(&self, bytes: usize, most: usize, need: Need) -> bool {
        let spare = match need {
            Need::Essential => 0,
            Need::Usual => BUDGET.lendable() / 8,
            Need::Optional => BUDGET.lendable() / 2,
        };
        let amount = (self.borrowed.get() / 4)
            .clamp(LEAST_LOAN, 2 * SPARE_ROOM)
            .min(most)
            .max(bytes - self.room());
        let amount = amount.next_multiple_of(UNIT);
        if !BUDGET.lend(amount, spare) {
            return false;
        }
        self.borrowed.add(amount);
        self.room.add(amount / UNIT);
        self.hold(bytes)
    }

    /// Notes that the cache had nothing for a request of `bytes`. It earns up to `most` in all, and
    /// says whether it may earn more.
    #[inline]
    pub fn missed(&self, bytes: usize, most: usize) -> bool {
        self.misses.add(1);
        if self.misses.get() > FREE_MISSES {
            self.earned.add(bytes.min(most.saturating_sub(self.earned.get())));
        }
        BUDGET.note_miss(bytes);
        self.earned.get() + bytes <= most
    }

    pub fn earned(&self) -> usize {
        self.earned.get()
    }

    /// Whether it has earned or borrowed anything.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.earned.get() | self.borrowed.get() != 0
    }

    /// Whether the cache holds more than it has earned.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.held() > self.earned.get()
    }

    /// After evictions, repays the room that is no longer earned, a step at a time. Repaying it
    /// sooner would let other threads of a spike borrow it, and end with scattered blocks that pin
    /// spans.
    #[inline]
    pub fn settle(&self) {
        let excess = self.borrowed.get().saturating_sub(self.earned.get()).min(self.room());
        let step = (self.borrowed.get() / 2).clamp(LEAST_LOAN, SPARE_ROOM);
        if excess >= step || excess > 0 && self.earned.get() == 0 {
            self.repay(excess);
        }
    }

    /// Whether so much has left the cache that others should have the use of the loan. Threads that
    /// build and drop data out of step then share one loan.
    #[inline(always)]
    pub fn has_idle_room(&self) -> bool {
        // SAFETY: only the one who may write it asks.
        unsafe { self.room.get_own() > 2 * SPARE_ROOM / UNIT }
    }

    /// What it has earned stays, so it can borrow that room again.
    #[inline]
    pub fn repay_idle_room(&self) {
        if self.has_idle_room() {
            self.repay(self.room() - SPARE_ROOM);
        }
    }

    /// Notes that the reclaimer has taken `bytes` out of the cache, and repays all the room. The
    /// cache earns them again if it misses them.
    pub fn shrunk(&self, bytes: usize) {
        self.earned.set(self.earned.get().saturating_sub(bytes));
        self.repay_room(false);
    }

    /// Repays all the room. With `forget`, the cache starts again as a new one does.
    pub fn repay_room(&self, forget: bool) {
        self.repay(self.room());
        if forget {
            self.earned.set(0);
            self.misses.set(0);
        }
    }

    /// Takes over `bytes` of what `other` holds, with the loan for as much as it has no room for.
    /// So a cache that is only ever allocated from does not gather loans.
    pub fn take_over(&self, other: &Allowance, bytes: usize) {
        let fitting = bytes.min(self.room());
        self.room.sub(fitting / UNIT);
        other.release(fitting);
        other.borrowed.sub(bytes - fitting);
        self.borrowed.add(bytes - fitting);
    }

    fn repay(&self, bytes: usize) {
        let bytes = bytes / UNIT * UNIT;
        if bytes > 0 {
            self.room.sub(bytes / UNIT);
            self.borrowed.sub(bytes);
            BUDGET.repay(bytes);
        }
    }
}
