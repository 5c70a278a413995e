//! The roll of the records that may have caches. An owner puts its record on it, and a reclaimer
//! that has emptied a record leaves it off. So threads that sleep cost nothing.
//!
//! It is two stacks. Records go on one, and a pass changes sides and takes them from the other.
//! Whoever has taken a record off is the only one who may ask for it.

use super::reach::Reason;
use super::record::Thread;
use crate::os::plain::Zeroed;
use crate::os::stack::{Node, Stack};
use crate::os::sys;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// A record that the caller has taken from the roll, and must put back.
#[repr(transparent)]
pub struct Enrolled(Thread);

impl Node for Enrolled {
    fn below(&self) -> &AtomicU64 {
        &self.0.roll.link
    }
}

impl core::ops::Deref for Enrolled {
    type Target = Thread;
    fn deref(&self) -> &Thread {
        &self.0
    }
}

static SIDES: [Stack<Enrolled>; 2] = Zeroed::ZERO;
// Relaxed: hints.
static SIDE: AtomicUsize = AtomicUsize::new(0);
static LEN: AtomicUsize = AtomicUsize::new(0);

fn side(offset: usize) -> &'static Stack<Enrolled> {
    &SIDES[SIDE.load(Relaxed).wrapping_add(offset) % 2]
}

/// How many records are on the roll, or with a reclaimer.
pub fn len() -> usize {
    LEN.load(Relaxed)
}

/// Makes the records that are on the roll those of a new pass.
pub fn begin_pass() {
    SIDE.fetch_add(1, Relaxed);
}

/// The next record of the pass.
pub fn take_next() -> Option<&'static Enrolled> {
    side(1).pop()
}

/// Any record.
pub fn take_any() -> Option<&'static Enrolled> {
    SIDES.iter().find_map(Stack::pop)
}

impl Thread {
    /// For the owner.
    #[inline]
    pub(super) fn enrol(&self) {
        if !self.roll.is_enrolled.get() {
            self.roll.is_enrolled.set(true);
            LEN.fetch_add(1, Relaxed);
            // SAFETY: `Enrolled` is a transparent wrapper, and records are never freed.
            side(0).push(unsafe { &*(self as *const Thread).cast() });
        }
    }
}

impl Enrolled {
    /// Asks for the record, and says for how many milliseconds its owner has stayed
    /// away; `None` if it has come since it was last asked.
    pub fn ask(&self, reason: Reason) -> Option<u64> {
        let entry = &self.roll;
        if self.reach.ask(reason) {
            // The first half of the heavy fence.
            core::sync::atomic::fence(SeqCst);
            entry.asked_at_us.set(sys::now_us());
            entry.asked_at_ms.set(sys::now_ms());
            return None;
        }
        Some(sys::now_ms().wrapping_sub(entry.asked_at_ms.get()))
    }

    pub fn asked_at_us(&self) -> u64 {
        self.roll.asked_at_us.get()
    }

    /// Puts it back for the next pass.
    pub fn put_back(&'static self) {
        side(0).push(self);
    }

    /// Puts it back for more of this pass.
    pub fn put_back_unfinished(&'static self) {
        side(1).push(self);
    }

    /// Leaves it off the roll. The caller holds the record, and has emptied it.
    pub fn strike_off(&self) {
        self.roll.is_enrolled.set(false);
        LEN.fetch_sub(1, Relaxed);
    }
}
