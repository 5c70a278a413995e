//! The first call: setting up the layers below. It may come before any constructor.

use super::route;
use crate::os::{clib, output, secret, sys};
use crate::settings::modes::{self, CHECKED, GUARDED, HARDENED, LIBC, PROFILED, UNSTARTED};
use crate::settings::{self, settings};
use crate::{page, reclaim, slob, thread};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Starts the allocator if need be. False in a signal handler that has interrupted the start.
#[inline(always)]
pub fn started() -> bool {
    !modes::any(UNSTARTED) || thread::without_handlers(start).is_some()
}

/// Starts the allocator, or waits for the thread that does.
#[cold]
#[inline(never)]
fn start() {
    static BEGUN: AtomicBool = AtomicBool::new(false);
    // Relaxed: the winner reads nothing of anyone's, and the others wait for the modes.
    if !BEGUN.swap(true, Relaxed) {
        secret::set_up();
        clib::set_up();
        settings::load();
        let settings = settings();
        if settings.reports() {
            output::pin(settings.output.as_ref().filter(|_| !settings.replaces_output()));
        }
        page::set_up();
        slob::set_up();
        route::set_up();
        thread::set_up();
        reclaim::set_up();
        modes::switch(LIBC, settings.backend.libc);
        modes::switch(CHECKED, settings.checked());
        modes::switch(HARDENED, settings.backend.hardened && !settings.checked());
        modes::switch(PROFILED, settings.profiled());
        modes::switch(GUARDED, settings.guard > 0);
        modes::switch(UNSTARTED, false);
    }
    while modes::any(UNSTARTED) {
        sys::sleep_us(50);
    }
}

/// `node` as a request takes it, if it exists.
pub fn node(node: usize) -> Option<u8> {
    started();
    (node < settings().nodes).then_some(node as u8)
}
