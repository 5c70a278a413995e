//! Plug-ins that are loaded with `RTLD_DEEPBIND`.
//!
//! Such a plug-in binds `free` to libc's, while libc's own `strdup` allocates from us. So before the
//! first is loaded, libc's symbols for the `malloc` family are made to lead to ours. Other processes
//! keep their libc as it is.

use crate::heap::{self, foreign};
use crate::os::clib::{self, functions};
use crate::os::{elf, file, imports, keeping_errno, sys};
use crate::settings::modes::{self, LIBC};
use core::ffi::{CStr, c_int};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

/// glibc's flag. musl has no such thing.
const DEEPBIND: c_int = 8;

/// Those that take blocks come first, in case a later page cannot be written.
const FAMILY: [&CStr; 12] = [
    c"free",
    c"realloc",
    c"malloc_usable_size",
    c"free_sized",
    c"free_aligned_sized",
    c"malloc",
    c"calloc",
    c"aligned_alloc",
    c"memalign",
    c"posix_memalign",
    c"valloc",
    c"pvalloc",
];

fn own_address() -> usize {
    before_dlopen as *const () as usize
}

fn redefine_family() -> Option<()> {
    let is_needed = heap::started() && !modes::any(LIBC) && !clib::is_musl();
    let (libc, ours) = (clib::libc()?, elf::object_at(own_address())?);
    if is_needed && elf::resolve_to(&[c"malloc", c"free"], own_address()) {
        foreign::find_functions();
        for name in FAMILY {
            // SAFETY: ours have the same types, and one thread at a time does this.
            unsafe { imports::redefine(libc, name, ours.symbol(name)?) };
        }
    }
    Some(())
}

#[cold]
fn redefine_once() {
    const DONE: usize = usize::MAX;
    // The id of the process in which a thread is at it, so that a forked child does not wait.
    static STATE: AtomicUsize = AtomicUsize::new(0);
    let me = file::pid();
    let take = |state: usize| (state != DONE && state != me).then_some(me);
    // Acquire pairs with the Release below.
    while let Err(state) = STATE.fetch_update(Acquire, Acquire, take) {
        if state == DONE {
            return;
        }
        sys::sleep_us(100);
    }
    redefine_family();
    STATE.store(DONE, Release);
}

/// Prepares for a `dlopen` with `flags`, and gives the function that is to carry it out.
pub extern "C" fn before_dlopen(flags: c_int) -> unsafe extern "C" fn() -> usize {
    functions! { NEXT = c"dlopen": fn() -> usize; }
    /// Before glibc 2.34, the process need not have libdl.
    extern "C" fn fail() -> usize {
        0
    }
    fn after_ours(name: &CStr) -> Option<usize> {
        let mut is_past = false;
        let next = elf::find(|object| {
            let found = object.symbol(name).filter(|_| is_past);
            is_past |= object.contains(own_address());
            found
        });
        next.or_else(|| clib::libc()?.symbol(name))
    }
    if flags & DEEPBIND != 0 {
        keeping_errno(redefine_once);
    }
    NEXT.find_with(after_ours).unwrap_or(fail)
}
