//! The optional thread that does the reclaimer's work in place of the program's threads.

use super::slice::Slice;
use super::{aging, errands, work};
use crate::os::clib::functions;
use crate::os::fence::HeavyFence;
use crate::os::{census, elf, sys};
use crate::thread::{self, Thread, gate};
use core::ffi::{CStr, c_void};
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicUsize};

const NAME: &CStr = c"slubmalloc";

functions! {
    CREATE = c"pthread_create": fn(*mut usize, *const c_void, extern "C" fn(*mut c_void) -> *mut c_void, *mut c_void) -> i32;
    JOIN = c"pthread_join": fn(usize, *mut *mut c_void) -> i32;
    DLOPEN = c"__libc_dlopen_mode": fn(*const core::ffi::c_char, i32) -> *mut c_void;
}

/// The generation of the process in which the thread is wanted, or zero. Relaxed: it guards no
/// data.
static WANTED: AtomicU32 = AtomicU32::new(0);
/// Counts the starts, so that a thread that is slow to stop does not run beside the next.
static STARTS: AtomicU32 = AtomicU32::new(0);

/// The thread to wait for, or zero. Release and Acquire pair its `start` with a `stop`.
static THREAD: AtomicUsize = AtomicUsize::new(0);

/// What the thread sleeps on. Relaxed: a call that it misses waits for the next tick.
static IS_CALLED: AtomicU32 = AtomicU32::new(0);

pub fn is_running() -> bool {
    WANTED.load(Relaxed) == gate::generation()
}

/// Calls the thread to work, if there is one.
pub(super) fn wake() -> bool {
    if is_running() && IS_CALLED.swap(1, Relaxed) == 0 {
        sys::wake(&IS_CALLED);
    }
    is_running()
}

extern "C" fn run(starter: *mut c_void) -> *mut c_void {
    let start = STARTS.load(Relaxed);
    // SAFETY: names this thread.
    unsafe { libc::prctl(libc::PR_SET_NAME, NAME.as_ptr()) };
    let fence = HeavyFence::for_own_thread();
    let counter = elf::find(|object| object.symbol(c"__nptl_nthreads"));
    // The thread that started us has its record until it exits, and only then is counting
    // worthwhile.
    let mut starter = (starter as *const Thread, starter.is_null() || !thread::is_exit_noticed());
    while is_running() && STARTS.load(Relaxed) == start {
        let idle_ms = work::idle_ms(sys::now_ms()).min(errands::idle_ms(sys::now_ms()));
        sys::wait(&IS_CALLED, 0, Some(idle_ms.clamp(1, 250) * 1000));
        IS_CALLED.store(0, Relaxed);
        // It leaves between slices, so that a `fork` need not wait.
        while is_running()
            && let Some(inside) = thread::enter()
        {
            let (now, mut slice) = (inside.look(false), Slice::default());
            inside.notes.unnoted(|| {
                aging::answer(&inside, &mut slice);
                work::work(&inside, now, fence, &mut slice);
            });
            if errands::idle_ms(now) == 0 {
                errands::run(&inside, now);
            }
            if !work::has_backlog() || slice.spent_us() == 0 {
                break;
            }
        }
        // SAFETY: records are never freed.
        starter.1 = starter.1 || unsafe { (*starter.0).has_outlived_a_thread() };
        // A process whose own threads have all called `pthread_exit` must still end.
        if starter.1 && census::is_alone(counter, NAME) {
            break;
        }
    }
    core::ptr::null_mut()
}

/// Starts the thread, unless it is running; false if it cannot. It allocates.
pub fn start() -> bool {
    if WANTED.swap(gate::generation(), Relaxed) == gate::generation() {
        return true;
    }
    // After a `fork` it is the parent's.
    THREAD.swap(0, AcqRel);
    STARTS.fetch_add(1, Relaxed);
    drop(thread::enter());
    let starter = thread::current().map_or(core::ptr::null(), |thread| thread as *const Thread);
    // SAFETY: the sets and the thread id are locals. The new thread inherits the full mask.
    let started = unsafe {
        if CREATE.in_c_library().is_none() {
            // Before glibc 2.34, a program without threads has not loaded it.
            DLOPEN.in_libc().map(|open| open(c"libpthread.so.0".as_ptr(), libc::RTLD_NOW));
        }
        let (mut all, mut old, mut id) = core::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &all, &mut old);
        let started = CREATE
            .in_c_library()
            .is_some_and(|create| create(&mut id, core::ptr::null(), run, starter as _) == 0);
        THREAD.swap(if started { id } else { 0 }, AcqRel);
        libc::sigprocmask(libc::SIG_SETMASK, &old, core::ptr::null_mut());
        started
    };
    if !started {
        WANTED.store(0, Relaxed);
    }
    started
}

/// Ends the thread, and waits until it has gone. A process may need to be without threads, as for
/// `unshare`.
pub fn stop() {
    if WANTED.swap(0, Relaxed) != gate::generation() {
        return;
    }
    IS_CALLED.store(1, Relaxed);
    sys::wake(&IS_CALLED);
    if let (id @ 1.., Some(join)) = (THREAD.swap(0, AcqRel), JOIN.in_c_library()) {
        // SAFETY: the thread is this process's, and only one caller gets its id.
        unsafe { join(id, core::ptr::null_mut()) };
    }
}
