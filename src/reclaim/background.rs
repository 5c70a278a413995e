//! The optional thread that returns memory while the program makes no calls.

use super::{general, thread};
use crate::os::{sys, text::warn};
use crate::page;
use core::ffi::c_void;

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    // SAFETY: names this thread; the name is short enough.
    unsafe { libc::pthread_setname_np(libc::pthread_self(), c"slubmalloc".as_ptr()) };
    loop {
        sys::sleep_us(page::window_ms().map_or(1000, |window| window / 4).clamp(10, 1000) * 1000);
        if let Some(_inside) = thread::enter() {
            general::reap_now_and_then();
            page::tick();
        }
        // A process whose own threads have all called `pthread_exit` must still end.
        if thread::attached() <= 1 {
            return core::ptr::null_mut();
        }
    }
}

extern "C" fn spawn() {
    // So that the starting thread is counted above.
    drop(thread::enter());
    // SAFETY: the sets and the thread id are locals. The new thread inherits the full mask.
    unsafe {
        let (mut all, mut old, mut id) = core::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut old);
        if libc::pthread_create(&mut id, core::ptr::null(), run, core::ptr::null_mut()) == 0 {
            libc::pthread_detach(id);
        } else {
            warn(format_args!("cannot start the background thread"));
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &old, core::ptr::null_mut());
    }
}

/// Starts the thread, here and in every child of `fork`. A constructor calls it.
pub fn start() {
    spawn();
    // SAFETY: the handler lasts as long as the process.
    unsafe { libc::pthread_atfork(None, None, Some(spawn)) };
}
