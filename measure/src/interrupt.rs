//! Ctrl-C ends the measuring, and not the command, so that the results so far are kept.

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::unistd::Pid;
// Relaxed: these guard no data.
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static CHILD: AtomicI32 = AtomicI32::new(0);

/// From now on the first SIGINT stops the races. A second one ends the process.
pub fn catch_interrupt() {
    extern "C" fn on_interrupt(_: i32) {
        INTERRUPTED.store(true, Relaxed);
        if let child @ 1.. = CHILD.load(Relaxed) {
            _ = kill(Pid::from_raw(child), Signal::SIGINT);
        }
    }
    let flags = SaFlags::SA_RESTART | SaFlags::SA_RESETHAND;
    let action = SigAction::new(SigHandler::Handler(on_interrupt), flags, SigSet::empty());
    // SAFETY: the handler is async-signal-safe.
    _ = unsafe { sigaction(Signal::SIGINT, &action) };
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Has the signal passed on to `child`, in case it was sent to this process alone.
pub(crate) fn pass_on_to(child: Option<Pid>) {
    CHILD.store(child.map_or(0, Pid::as_raw), Relaxed);
}
