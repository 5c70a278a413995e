//! What happens when the process starts and ends, and on the user's signal.

use crate::heap::settings::Format;
use crate::heap::{self, Mode, background, settings, thread};
use crate::inspect::{debug, leaks, profile, report, stack};
use crate::os::{keeping_errno, output};
use core::ffi::{c_int, c_void};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = at_start;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = at_finish;

/// Does what may allocate, and so cannot be done in the first call.
extern "C" fn at_start() {
    let mode = thread::started();
    heap::handle_forks();
    if mode != Some(Mode::Plain) || settings().signal.is_some() || settings().background {
        keeping_errno(start_extras);
    }
}

#[cold]
fn start_extras() {
    if matches!(heap::mode(), Mode::Checked | Mode::Profiled) {
        stack::set_up();
    }
    if let Some(signal) = settings().signal {
        // SAFETY: the action is fully set, and its handler is async-signal-safe.
        unsafe {
            let mut action: libc::sigaction = core::mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_RESTART;
            libc::sigaction(signal, &action, core::ptr::null_mut());
        }
    }
    if settings().background {
        background::start();
    }
}

fn write_reports(stats: Option<Format>) {
    if let Some(format) = stats {
        output::report(|out| _ = report::write(out, format));
    }
    profile::write();
}

extern "C" fn on_signal(_: c_int) {
    let only_choice = settings().profile.is_none().then_some(Format::Text);
    write_reports(settings().stats.or(only_choice));
}

/// Other libraries' destructors are still to come. An exit handler registered now runs after them.
extern "C" fn at_finish() {
    unsafe extern "C" {
        fn __cxa_atexit(
            handler: extern "C" fn(*mut c_void),
            arg: *mut c_void,
            object: *mut c_void,
        ) -> c_int;
    }
    let none = core::ptr::null_mut();
    // SAFETY: the library is never unloaded, so the handler outlasts this call.
    if settings().reports() && unsafe { __cxa_atexit(at_exit, none, none) } != 0 {
        at_exit(none);
    }
}

extern "C" fn at_exit(_: *mut c_void) {
    if heap::mode() == Mode::Checked {
        debug::flush();
    }
    // Leaving carries out the frees that were put off.
    drop(thread::current().and_then(|_| thread::enter()));
    write_reports(settings().stats);
    if settings().leaks {
        leaks::report();
    }
}
