//! Work for the layers above that no call asks for: requests from outside, and what goes by the clock.
//! Any thread that looks at the clock does it, or the background thread.

use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::thread::Thread;
use once_cell::race::OnceRef;

zeroed_struct! {
    pub struct Errands {
        // Another process writes it.
        pub bell: Plain<u8>,
        // When something is next due by the coarse clock, or zero.
        pub due_at: Plain<u64>,
    }
}

/// Its thread is inside and holds no lock. It is given the time.
pub type Runner = fn(&Thread, u64);

pub static ERRANDS: Errands = Zeroed::ZERO;
static RUNNER: OnceRef<'static, Runner> = OnceRef::new();

pub fn set_runner(runner: &'static Runner) {
    _ = RUNNER.set(runner);
}

/// How long until something is due. Nothing is put off for more than a second, so more means that
/// the clock has stepped back.
#[inline(always)]
pub(super) fn idle_ms(now: u64) -> u64 {
    match ERRANDS.due_at.get() {
        _ if ERRANDS.bell.get() != 0 => 0,
        0 => u64::MAX,
        at => Some(at.wrapping_sub(now)).filter(|&left| left <= 1000).unwrap_or(0),
    }
}

#[cold]
pub(super) fn run(me: &Thread, now: u64) {
    if let Some(runner) = RUNNER.get() {
        runner(me, now);
    }
}
