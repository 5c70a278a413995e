//! Who wants blocks sampled. Sampling is on while anyone does.

use crate::inspect::{samples, stack};
use crate::os::plain::{Plain, Zeroed};
use crate::settings::modes::{self, LIBC, PROFILED};
use crate::thread::Thread;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A bit for each wish. SeqCst: the last to change it must also be the last to switch the mode.
pub(super) static WISHES: AtomicUsize = AtomicUsize::new(0);

/// The wish of a setting or of the program, which stands until it is withdrawn; that of the profile of
/// the peak, which stands for good; and the first of the leases.
pub const STANDING: usize = 1;
pub(super) const FOR_PEAK: usize = 2;
const FIRST_LEASE: usize = 4;

/// A command's id, and when its wish ends by itself: it may have been killed. Only the thread that
/// serves requests uses them.
static LEASES: [[Plain<u64>; 2]; 16] = Zeroed::ZERO;

pub fn is_on() -> bool {
    WISHES.load(SeqCst) != 0
}

/// Makes or withdraws wishes; false under the backend that cannot sample.
pub fn wish(wishes: usize, on: bool) -> bool {
    if modes::any(LIBC) {
        return false;
    }
    if on {
        stack::set_up(false);
        WISHES.fetch_or(wishes, SeqCst);
    } else {
        WISHES.fetch_and(!wishes, SeqCst);
    }
    loop {
        let was_on = is_on();
        modes::switch(PROFILED, was_on);
        core::sync::atomic::fence(SeqCst);
        if is_on() == was_on {
            break;
        }
    }
    Thread::nudge_all();
    crate::thread::current().inspect(|me| me.update_fast_paths());
    true
}

/// Notes the wishes of the settings, for which start-up has switched the mode.
pub(super) fn note(wishes: usize) {
    WISHES.fetch_or(wishes, SeqCst);
}

/// If sampling is off, the next wish begins a new profile.
pub(super) fn prepare(may_ask_names: bool) {
    if !is_on() {
        samples::start_afresh();
        samples::SPARES_NAMES.set(!may_ask_names);
    }
}

fn is_held(index: usize) -> bool {
    WISHES.load(SeqCst) & FIRST_LEASE << index != 0
}

fn lease_of(id: u64) -> Option<usize> {
    (0..LEASES.len()).find(|&index| is_held(index) && LEASES[index][0].get() == id)
}

/// False if too many have one.
pub(super) fn lease(id: u64, until_ms: u64) -> bool {
    let Some(index) = lease_of(id).or((0..LEASES.len()).find(|&index| !is_held(index))) else {
        return false;
    };
    LEASES[index][0].set(id);
    LEASES[index][1].set(until_ms);
    wish(FIRST_LEASE << index, true)
}

pub(super) fn end_lease(id: u64) {
    lease_of(id).map(|index| wish(FIRST_LEASE << index, false));
}

/// Ends the leases that have run out, and says whether any is left.
pub(super) fn expire(now: u64) -> bool {
    for index in (0..LEASES.len()).filter(|&index| is_held(index) && LEASES[index][1].get() <= now)
    {
        wish(FIRST_LEASE << index, false);
    }
    WISHES.load(SeqCst) >= FIRST_LEASE
}
