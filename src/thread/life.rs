//! The life of a thread: taking a record, entering and leaving slow paths, and exit.

use super::gate;
use super::record::{BRIEF, INSIDE, OUTSIDE, Thread};
use super::start::{self, Mode, settings};
use super::{at_hand, reserve, route};
use crate::os::arch::{tls_get, tls_set};
use crate::os::plain::{Link, Plain, Zeroed};
use crate::os::tls::{self, ALLOC_FRONT, FREE_FRONT, THREAD};
use crate::os::{lock, single_threaded};
use crate::page::meta;
use crate::slub::{CLOSED, Front};
use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

// A new thread starts with closed fronts and no record.
core::arch::global_asm!(
    ".pushsection .tdata.slubmalloc,\"awT\",%progbits",
    ".p2align 3",
    concat!(".globl ", tls::symbol!()),
    concat!(".hidden ", tls::symbol!()),
    concat!(".type ", tls::symbol!(), ",%tls_object"),
    concat!(".size ", tls::symbol!(), ",40"),
    concat!(tls::symbol!(), ": .quad {closed}, {closed}, 0, 0, 0"),
    ".popsection",
    closed = sym CLOSED,
);

// What the `THREAD` word holds in place of a record.
const NEW: usize = 0;
const ATTACHING: usize = 1;
const EXITED: usize = 2;

/// What the fast path of `malloc` reads.
#[inline(always)]
pub fn alloc_front() -> &'static Front {
    // SAFETY: the word is `CLOSED` or the front in this thread's record.
    unsafe { (tls_get::<ALLOC_FRONT>() as *const Front).as_ref().unwrap_unchecked() }
}

/// What the fast path of `free` reads.
#[inline(always)]
pub fn free_front() -> &'static Front {
    // SAFETY: as in `alloc_front`.
    unsafe { (tls_get::<FREE_FRONT>() as *const Front).as_ref().unwrap_unchecked() }
}

fn set_fronts(alloc: &'static Front, free: &'static Front) {
    // SAFETY: the words hold static references to fronts.
    unsafe {
        tls_set::<ALLOC_FRONT>(alloc as *const Front as usize);
        tls_set::<FREE_FRONT>(free as *const Front as usize);
    }
}

/// This thread's record, if it has one.
#[inline(always)]
pub fn current() -> Option<&'static Thread> {
    let word = tls_get::<THREAD>();
    // SAFETY: past the three special values, the word is the address of a record.
    (word > EXITED).then(|| unsafe { &*(word as *const Thread) })
}

fn set_current(word: usize) {
    // SAFETY: callers pass a special value or the address of a record that they hold.
    unsafe { tls_set::<THREAD>(word) }
}

/// Proof that this thread is marked as inside the allocator.
pub struct Inside(&'static Thread);

impl core::ops::Deref for Inside {
    type Target = Thread;
    #[inline(always)]
    fn deref(&self) -> &Thread {
        self.0
    }
}

impl Drop for Inside {
    #[inline(always)]
    fn drop(&mut self) {
        if self.borrowed.get() | reserve::has_deferred() {
            return leave_slowly(self.0);
        }
        self.0.set_mark(OUTSIDE);
    }
}

#[cold]
#[inline(never)]
fn leave_slowly(thread: &'static Thread) {
    // SAFETY: these are the frees that were put off.
    reserve::drain_deferred(|block| unsafe { route::free_deferred(thread, block) });
    if thread.borrowed.get() { detach(thread) } else { thread.set_mark(OUTSIDE) }
}

/// Marks the thread as inside. `None` means that the reserve must serve: a signal handler has
/// interrupted the allocator, the gate is closed, or there is no memory for a record.
#[inline(always)]
pub fn enter() -> Option<Inside> {
    match current() {
        Some(thread) if thread.mark.get() == OUTSIDE && gate::is_open() => {
            thread.set_mark(INSIDE);
            // Again, in case the thread was suspended just before the mark.
            if gate::is_open() {
                return Some(Inside(thread));
            }
            thread.set_mark(OUTSIDE);
            enter_slowly()
        }
        _ => enter_slowly(),
    }
}

/// Runs `work`, which touches only this thread's record, with signal handlers kept out of it.
/// `None` if it cannot run now, or gives up; the caller then enters.
#[inline(always)]
pub fn briefly<T>(work: impl FnOnce(&'static Thread) -> Option<T>) -> Option<T> {
    let thread = current().filter(|thread| thread.mark.get() == OUTSIDE)?;
    thread.set_mark(BRIEF);
    let result = work(thread);
    thread.set_mark(OUTSIDE);
    result
}

#[cold]
#[inline(never)]
fn enter_slowly() -> Option<Inside> {
    let is_new = tls_get::<THREAD>() == NEW;
    let thread = current().or_else(attach).filter(|thread| thread.mark.get() == OUTSIDE)?;
    if !gate::pass(thread) {
        if thread.borrowed.get() {
            give_back(thread);
        }
        return None;
    }
    // Only now for a borrowed record, which a signal handler would give back on leaving.
    set_current(thread as *const Thread as usize);
    if is_new {
        reclaim_dead(4);
    }
    Some(Inside(thread))
}

/// Starts the allocator if need be, and returns its mode; `None` in a signal handler that has
/// interrupted the start.
#[inline]
pub fn started() -> Option<Mode> {
    #[cold]
    fn start_now() -> Option<Mode> {
        let word = Some(tls_get::<THREAD>()).filter(|&word| word != ATTACHING)?;
        set_current(ATTACHING);
        start::start();
        set_current(word);
        Some(start::mode())
    }
    match start::mode() {
        Mode::Unstarted | Mode::Starting => start_now(),
        mode => Some(mode),
    }
}

/// One more than the key whose destructor gives a record back.
static EXIT_KEY: Plain<u32> = Plain::zero();
/// Serves one call at a time for threads that cannot get memory for a record.
static SPARE: Thread = Zeroed::ZERO;
static SPARE_TAKEN: AtomicBool = AtomicBool::new(false);

pub(super) fn set_up() {
    extern "C" fn at_thread_exit(_: *mut c_void) {
        set_fronts(&CLOSED, &CLOSED);
        // Leaving then gives the record back. If the gate is closed, `reclaim_dead` finds it later.
        if let Some(inside) = enter() {
            inside.borrowed.set(true);
        }
    }
    let mut key = 0;
    // SAFETY: it writes `key`, and neither allocates nor locks.
    // Setting a key from the 32nd on would allocate; `reclaim_dead` then does the job alone.
    if unsafe { libc::pthread_key_create(&mut key, Some(at_thread_exit)) } == 0 && key < 32 {
        EXIT_KEY.set(key + 1);
    }
}

fn register(thread: &'static Thread) -> &'static Thread {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    if thread.number.get() == 0 {
        // Relaxed: it only has to differ.
        thread.number.set(COUNT.fetch_add(1, Relaxed) + 1);
        thread.register();
    }
    thread
}

/// Gives this thread a record: for good, or for one call if it is past its destructors.
fn attach() -> Option<&'static Thread> {
    let mode = started()?;
    let word = Some(tls_get::<THREAD>()).filter(|&word| word != ATTACHING)?;
    set_current(ATTACHING);
    if word > EXITED {
        // A signal handler has just attached this thread.
        set_current(word);
        return current();
    }
    gate::examine_if_new(None);
    // Acquire pairs with the Release in `give_back`.
    let spare = || (!SPARE_TAKEN.swap(true, Acquire)).then_some(&SPARE);
    let Some(thread) = Thread::take_idle().or_else(meta::new).or_else(spare).map(register) else {
        set_current(word);
        return None;
    };
    let borrowed = word == EXITED || thread.is(&SPARE);
    thread.borrowed.set(borrowed);
    thread.unflushed.set(false);
    thread.resume.set(word);
    lock::announce_sleep_in(&thread.asleep);
    at_hand::prepare(thread, mode);
    thread.slub.start(route::direct_max(), borrowed || !single_threaded());
    if !borrowed {
        watch(thread);
        let front =
            if mode == Mode::Checked || mode == Mode::Glibc { &CLOSED } else { &thread.slub.front };
        set_fronts(if settings().profile.is_some() { &CLOSED } else { front }, front);
        thread.generation.set(gate::generation());
        set_current(thread as *const Thread as usize);
    }
    Some(thread)
}

fn life(thread: &Thread) -> *mut libc::pthread_mutex_t {
    const { assert!(size_of::<libc::pthread_mutex_t>() <= 48) };
    thread.life.as_ptr().cast_mut().cast()
}

/// Arranges to hear of this thread's exit: from a key's destructor, or, if the thread first
/// allocates after the destructors, from the kernel's mark on a robust mutex.
fn watch(thread: &'static Thread) {
    thread.resume.set(EXITED);
    if let Some(key) = EXIT_KEY.get().checked_sub(1) {
        // SAFETY: the key is ours, and low enough not to allocate.
        unsafe { libc::pthread_setspecific(key, (thread as *const Thread).cast()) };
    }
    // The first thread can leak one record at most, and start-up is cheaper without this.
    if single_threaded() {
        return;
    }
    // SAFETY: nobody holds the mutex, which is aligned and never freed. None of these allocates.
    unsafe {
        let mut robust = core::mem::zeroed();
        libc::pthread_mutexattr_init(&mut robust);
        libc::pthread_mutexattr_setrobust(&mut robust, libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(life(thread), &robust);
        libc::pthread_mutex_lock(life(thread));
    }
    thread.watched.set(true);
}

/// Empties the record of this thread, which is inside, and gives it back.
fn detach(thread: &'static Thread) {
    route::flush(thread);
    give_back(thread);
}

fn give_back(thread: &'static Thread) {
    set_current(thread.resume.get());
    thread.set_mark(OUTSIDE);
    if thread.watched.get() {
        thread.watched.set(false);
        // SAFETY: this thread locked it. After a `fork` the call fails, and no list has the mutex.
        unsafe { libc::pthread_mutex_unlock(life(thread)) };
    }
    if thread.is(&SPARE) {
        // Release pairs with the Acquire in `attach`.
        SPARE_TAKEN.store(false, Release);
    } else {
        thread.make_idle();
    }
}

/// Looks at `count` records in turn, and reclaims those whose thread has died. The caller is inside.
pub(super) fn reclaim_dead(count: usize) {
    const OWNER_DIED: u32 = 0x4000_0000;
    static HAND: Link<Thread> = Plain::zero();
    let rest = HAND.get().into_iter().flat_map(Thread::older);
    for thread in rest.chain(Thread::all()).take(count) {
        HAND.set(Some(thread));
        // The mutex starts with its futex word. Acquire pairs with the kernel's marking of it.
        let died = |word: u32| (word & OWNER_DIED != 0).then_some(0);
        if thread.life[0].fetch_update(Acquire, Relaxed, died).is_ok()
            && thread.mark.get() == OUTSIDE
        {
            thread.watched.set(false);
            route::flush(thread);
            thread.make_idle();
        }
    }
}

/// How many threads have a record.
pub fn attached() -> usize {
    Thread::all().filter(|thread| thread.generation.get() == gate::generation()).count()
}

/// Whether the last look found one thread.
static WAS_ALONE: AtomicBool = AtomicBool::new(true);

/// Whether the process has started its second thread since [`stop_being_alone`] last ran.
///
/// A lone thread keeps any number of partial slabs, and may start others and then sleep. glibc's
/// `pthread_create` calls `calloc` once it has cleared its flag, which is where this is asked.
#[inline(always)]
pub fn has_new_company() -> bool {
    // Relaxed: a hint.
    WAS_ALONE.load(Relaxed) != single_threaded()
}

#[cold]
pub fn stop_being_alone() {
    WAS_ALONE.store(single_threaded(), Relaxed);
    if let Some(inside) = current().and_then(|_| enter()) {
        inside.slub.shorten();
    }
}
