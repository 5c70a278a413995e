//! What happens when the library is loaded, and when the process ends.

use crate::inspect::{endings, totals};
use crate::os::clib::{self, functions};
use crate::os::plain::Plain;
use crate::os::text::warn;
use crate::os::{elf, keeping_errno};
use crate::reclaim::background;
use crate::settings::{LIVE, settings};
use crate::thread;
use crate::{control, hardened, heap};
use core::ffi::{c_char, c_int, c_void};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = at_start;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = at_finish;

static IS_DORMANT: Plain<bool> = Plain::zero();

/// Keeps the constructor from reading the settings and acting on them. For a program that links the
/// crate only to look at other processes, from a constructor that runs earlier.
pub fn stay_dormant() {
    IS_DORMANT.set(true);
}

/// Does what may allocate, and so cannot be done in the first call.
extern "C" fn at_start() {
    if IS_DORMANT.get() {
        return;
    }
    heap::started();
    thread::handle_forks();
    totals::watch_peaks();
    control::set_up();
    hardened::set_up();
    if !cfg!(feature = "unstable-static-tls") {
        keeping_errno(stay_loaded);
    }
    if settings().reports() {
        keeping_errno(endings::set_up);
    }
    if settings().wants_thread() {
        start_background_thread();
        clib::at_fork([None, None, Some(start_background_thread)]);
    }
}

#[cold]
extern "C" fn start_background_thread() {
    if !keeping_errno(background::start) {
        warn(format_args!("cannot start the background thread"));
    }
}

/// Our destructor for threads outlives any `dlclose` of a plug-in that has the crate in it. The C
/// library is linked so that it stays.
fn stay_loaded() {
    functions! { DLOPEN = c"dlopen": fn(*const c_char, c_int) -> *mut c_void; }
    if let Some(plugin) =
        elf::object_at(stay_loaded as *const () as usize).filter(|own| !own.path.is_empty())
        && let Some(dlopen) = DLOPEN.in_c_library()
    {
        // SAFETY: it only marks an object that is loaded.
        unsafe {
            dlopen(plugin.path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE)
        };
    }
}

/// Other libraries' destructors are still to come. Under glibc, an exit handler registered now runs
/// after them. musl has run its last.
extern "C" fn at_finish() {
    unsafe extern "C" {
        fn __cxa_atexit(
            handler: extern "C" fn(*mut c_void),
            arg: *mut c_void,
            object: *mut c_void,
        ) -> c_int;
    }
    extern "C" fn at_exit(_: *mut c_void) {
        endings::at_exit();
    }
    if settings().backend.hardened {
        hardened::check_own();
    }
    let none = core::ptr::null_mut();
    if (settings().reports_at_exit() || LIVE.profile.get().is_some())
        // SAFETY: the library is never unloaded, so the handler outlasts this call.
        && (clib::is_musl() || unsafe { __cxa_atexit(at_exit, none, none) } != 0)
    {
        at_exit(none);
    }
}
