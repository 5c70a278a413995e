//! Who may touch a thread's record: the thread, which marks it for each call, or a reclaimer, which
//! asks for it. The loom models compile this file as it is.
//!
//! The owner stores its mark and then loads the request; a reclaimer stores the request and then
//! loads the mark. One of them must see the other's store, which takes a full fence on both sides.
//! The owner has only `light_fence`, which costs nothing, and the reclaimer makes up for that by
//! waiting a grace period between `ask` and `seize`.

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

const NO_REQUEST: u64 = 0;

// Either is added to the reclaimer's number, so that nobody acts on another's grace period.
const ASKED: u64 = 1;
const HELD: u64 = 2;
/// Held for good: a `fork` came in the middle of a change.
const LOST: u64 = (1 << 16) + HELD;

#[derive(Default)]
#[repr(C)]
pub struct Reach {
    request: AtomicU64,
    mark: AtomicU64,
}

// SAFETY: zeroes are `OUTSIDE` and `NO_REQUEST`.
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

    /// For the owner, which is outside. False if a reclaimer has asked for the record, or holds it.
    #[inline(always)]
    pub fn enter(&self, mark: Mark) -> bool {
        self.enter_unless_zero(mark, 1)
    }

    /// The same, and false too if `number`, which is below 2^16, is zero. One comparison tests
    /// both.
    #[inline(always)]
    pub fn enter_unless_zero(&self, mark: Mark, number: u64) -> bool {
        // Relaxed: the fence pairs with the grace period, and with the same fence in a signal
        // handler.
        self.mark.store(mark as u64, Relaxed);
        light_fence();
        // Acquire pairs with the Release in `release`.
        let is_free = is_below(&self.request, number);
        if !is_free {
            self.leave();
        }
        is_free
    }

    #[inline(always)]
    pub fn leave(&self) {
        // Release pairs with the Acquire in `seize`.
        self.mark.store(OUTSIDE, Release);
        light_fence();
    }

    /// For the owner: turns down a request. False if it is too late, and the owner must wait.
    pub fn refuse(&self) -> bool {
        let withdrawn = |request: u64| (request & HELD == 0).then_some(NO_REQUEST);
        // Relaxed: `enter` acquires.
        self.request.fetch_update(Relaxed, Relaxed, withdrawn).is_ok()
    }

    /// Asks for the record. `reclaimer` is a multiple of four above 2^16 that no other has.
    pub fn ask(&self, reclaimer: u64) -> bool {
        // Acquire pairs with the Release in `release`, by an earlier reclaimer.
        self.request.compare_exchange(NO_REQUEST, reclaimer + ASKED, Acquire, Relaxed).is_ok()
    }

    /// A grace period after `ask`: takes the record if the owner has stayed away, and otherwise
    /// withdraws the request.
    pub fn seize(&self, reclaimer: u64) -> bool {
        // Acquire pairs with the Release in `leave`.
        let is_away = self.mark.load(Acquire) == OUTSIDE;
        let next = if is_away { reclaimer + HELD } else { NO_REQUEST };
        // Relaxed: it continues the release sequence of the last `release`.
        self.request.compare_exchange(reclaimer + ASKED, next, Relaxed, Relaxed).is_ok() && is_away
    }

    pub fn release(&self) {
        // Release pairs with the Acquire in `enter` and in `ask`.
        self.request.store(NO_REQUEST, Release);
    }

    /// In the child of a `fork`, for a record whose owner has not come along. If it was in the
    /// middle of a change, by anyone but `survivor`, it is put out of use for good, and this is
    /// true.
    pub fn abandon_if_busy(&self, survivor: u64) -> bool {
        // Relaxed: there is one thread.
        let request = self.request.load(Relaxed);
        let is_busy = !self.is_outside() || request & HELD != 0 && request != survivor + HELD;
        if is_busy {
            self.request.store(LOST, Relaxed);
            self.mark.store(OUTSIDE, Relaxed);
        } else if request != survivor + HELD {
            self.request.store(NO_REQUEST, Relaxed);
        }
        is_busy
    }

    pub fn is_lost(&self) -> bool {
        // Relaxed: it was stored before there was another thread.
        self.request.load(Relaxed) == LOST
    }
}
