//! Who may touch a thread's record: its owner, who marks it for each call, or a reclaimer, which
//! asks for it. The loom models compile this file as it is.
//!
//! | a record that is | is moved on by the owner | or by the reclaimer that has it from the roll |
//! |---|---|---|
//! | owned | | to asked |
//! | asked | to owned | to held, after a heavy fence, if the owner's mark is clear |
//! | held | not at all; the reserve serves it | to parked |
//! | parked | to owned | to held |
//! | lost | not at all | not at all: a `fork` came in the middle of a change |
//!
//! The owner stores its mark and then loads the request; a reclaimer stores the request and then
//! loads the mark. One of them must see the other's store, which takes a fence on both sides. The
//! owner's is `light_fence`, which costs nothing, and the reclaimer's heavy one makes up for that.

use crate::os::atomic::{AtomicU64, Ordering::*, is_below, light_fence, load_own};

const OUTSIDE: u64 = 0;

/// What the owner is doing in its record.
#[derive(Clone, Copy)]
pub enum Mark {
    /// It is on a slow path, where it may hold a lock.
    Inside = 1,
    /// It works on the record alone, which need not wait for a `fork`.
    InRecord = 2,
}

/// Why a reclaimer asks, and so what an owner that is running gives up itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// The heap is growing or draining: the slabs that other threads free to.
    Pressure = 1,
    /// Time has passed: what it is not using.
    Age = 2,
    /// The program wants it: everything.
    Trim = 3,
}

// All but the first are 2^16 or more, for `enter_unless_zero`.
const OWNED: u64 = 0;
/// Plus the reason.
const ASKED: u64 = 1 << 16;
const PARKED: u64 = 2 << 16;
const LOST: u64 = 3 << 16;
/// Plus the holder's number.
const HELD: u64 = 1 << 63;

/// What an owner finds when it comes back.
#[derive(PartialEq, Eq)]
pub enum Return {
    /// The record is its own again. It may have been asked for meanwhile.
    Owned(Option<Reason>),
    Held,
    Lost,
}

#[derive(Default)]
#[repr(C)]
pub struct Reach {
    request: AtomicU64,
    mark: AtomicU64,
}

// SAFETY: zeroes are `OUTSIDE` and `OWNED`.
unsafe impl crate::os::plain::Zeroed for Reach {}

impl Reach {
    /// Exact for the owner and its signal handlers, and a hint for others.
    #[inline(always)]
    pub fn is_outside(&self) -> bool {
        // Relaxed: nothing is read through it.
        self.mark.load(Relaxed) == OUTSIDE
    }

    /// The same, for the owner alone, in fewer instructions.
    ///
    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub unsafe fn is_owner_outside(&self) -> bool {
        // SAFETY: only the owner writes the mark.
        unsafe { load_own(&self.mark) == OUTSIDE }
    }

    /// Whether the owner may hold a lock; exact for the same callers.
    pub fn is_inside(&self) -> bool {
        self.mark.load(Relaxed) == Mark::Inside as u64
    }

    /// For the owner, which is outside. False unless the record is owned.
    #[inline(always)]
    pub fn enter(&self, mark: Mark) -> bool {
        self.enter_unless_zero(mark, 1)
    }

    /// The same, and false too if `number`, which is below 2^16, is zero. One comparison tests
    /// both.
    #[inline(always)]
    pub fn enter_unless_zero(&self, mark: Mark, number: u64) -> bool {
        // Relaxed: the fence pairs with the heavy one, and with the same fence in a signal handler.
        self.mark.store(mark as u64, Relaxed);
        light_fence();
        // Acquire pairs with the Release in `park`, whose release sequence `take_back` continues.
        let is_owned = is_below(&self.request, number);
        if !is_owned {
            self.leave();
        }
        is_owned
    }

    #[inline(always)]
    pub fn leave(&self) {
        // Release pairs with the Acquire in `hold`.
        self.mark.store(OUTSIDE, Release);
        light_fence();
    }

    /// For the owner: makes the record owned, if it may.
    pub fn take_back(&self) -> Return {
        let owned = |request: u64| (request < LOST).then_some(OWNED);
        // Relaxed: `enter` acquires.
        match self.request.fetch_update(Relaxed, Relaxed, owned) {
            Ok(request) => {
                let reasons = [Reason::Pressure, Reason::Age, Reason::Trim];
                Return::Owned(reasons.into_iter().find(|&reason| request == ASKED + reason as u64))
            }
            Err(LOST) => Return::Lost,
            Err(_) => Return::Held,
        }
    }

    /// Asks for the record, or raises the reason. True if the owner has come since it was last
    /// asked for, so that a new heavy fence is needed.
    pub fn ask(&self, reason: Reason) -> bool {
        let asked = ASKED + reason as u64;
        let raised = |request: u64| (request < asked).then_some(asked);
        // Relaxed: the heavy fence follows.
        self.request.fetch_update(Relaxed, Relaxed, raised) == Ok(OWNED)
    }

    /// A heavy fence after `ask`: takes the record if the owner has stayed away. `holder` is a
    /// number that no other reclaimer has.
    pub fn hold(&self, holder: u64) -> bool {
        // Acquire pairs with the Release in `leave`.
        let is_away = self.mark.load(Acquire) == OUTSIDE;
        let held =
            |request: u64| (is_away && (ASKED..LOST).contains(&request)).then_some(HELD + holder);
        // Acquire pairs with the Release in `park`, by an earlier reclaimer.
        self.request.fetch_update(Acquire, Relaxed, held).is_ok()
    }

    pub fn park(&self) {
        // Release pairs with the Acquire in `enter` and in `hold`.
        self.request.store(PARKED, Release);
    }

    /// In the child of a `fork`, where `survivor` is the only thread. If another was in the middle
    /// of a change, the record is lost, and this is true.
    pub fn lose_if_busy(&self, survivor: u64, is_survivors: bool) -> bool {
        // Relaxed: there is one thread.
        let request = self.request.load(Relaxed);
        let is_busy =
            !is_survivors && !self.is_outside() || request >= HELD && request != HELD + survivor;
        if is_busy {
            self.request.store(LOST, Relaxed);
            self.mark.store(OUTSIDE, Relaxed);
        }
        is_busy
    }

    /// A hint.
    pub fn is_parked(&self) -> bool {
        // Relaxed: `hold` decides.
        self.request.load(Relaxed) == PARKED
    }

    pub fn is_lost(&self) -> bool {
        // Relaxed: it was stored before there was another thread.
        self.request.load(Relaxed) == LOST
    }
}
