//! The life of a thread: taking a record, entering and leaving slow paths, and exit.

use super::fast::InRecord;
use super::gate::{self, IfHeld};
use super::local::{self, ATTACHING, EXITED, NEW, current, open_fast_paths, set_word};
use super::reach::Mark;
use super::record::{Blank, Thread};
use crate::os::clib::functions;
use crate::os::notes::{self, NOBODYS};
use crate::os::plain::{Link, Plain, Zeroed};
use crate::os::{signal_fence, single_threaded};
use crate::page::meta;
use crate::settings::settings;
use core::ffi::c_void;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

use once_cell::race::OnceNonZeroUsize;

functions! {
    KEY_CREATE = c"pthread_key_create": fn(*mut u32, extern "C" fn(*mut c_void)) -> i32;
    SET_SPECIFIC = c"pthread_setspecific": fn(u32, *const Thread) -> i32;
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
        if self.life.is_borrowed.get() { detach(self.0) } else { self.0.reach.leave() }
    }
}

/// Marks the thread as inside, waiting for any reclaimer that holds its record. `None` means that
/// the reserve must serve: a signal handler has interrupted the allocator, a `fork` is taking long,
/// or there is no memory for a record. The allocator has been started.
pub fn enter() -> Option<Inside> {
    enter_as(IfHeld::Wait)
}

/// The same, but `None` too if a reclaimer holds the record for long.
pub fn enter_soon() -> Option<Inside> {
    enter_as(IfHeld::WaitBriefly)
}

/// The same, but `None` too while a reclaimer holds the record. That thread may have been
/// preempted.
#[inline(always)]
pub fn try_enter() -> Option<Inside> {
    enter_as(IfHeld::Fail)
}

#[inline(always)]
fn enter_as(if_held: IfHeld) -> Option<Inside> {
    if let Some(thread) = current()
        && thread.reach.is_outside()
        && gate::is_open()
        && thread.reach.enter(Mark::Inside)
    {
        // Again, in case the thread was suspended just before the mark.
        if gate::is_open() {
            return Some(Inside(thread));
        }
        thread.reach.leave();
    }
    attach_and_enter(if_held)
}

/// Runs `work`, which touches only the calling thread's record. `None` if it cannot run now, or
/// gives up; the caller then enters.
#[inline(always)]
pub fn with_record<T>(work: impl FnOnce(&'static Thread) -> Option<T>) -> Option<T> {
    let thread = current().filter(|thread| thread.reach.is_outside())?;
    let _in_record = InRecord::enter(thread, 1)?;
    work(thread)
}

#[cold]
#[inline(never)]
fn attach_and_enter(if_held: IfHeld) -> Option<Inside> {
    let is_new = local::word() == NEW;
    let thread = current().or_else(attach).filter(|thread| thread.reach.is_outside())?;
    if !gate::pass(thread, if_held) {
        if thread.life.is_borrowed.get() {
            give_back(thread);
        }
        return None;
    }
    // Only now for a borrowed record, which a signal handler would give back on leaving.
    set_word(thread as *const Thread as usize);
    if is_new {
        if settings().nodes > 1 {
            // The last thread with this record may have run elsewhere.
            thread.flush();
        }
        recycle_dead(4);
    }
    Some(Inside(thread))
}

/// Runs `work` while this thread's signal handlers use the reserve. `None` in a handler that has
/// interrupted such work.
pub fn without_handlers<T>(work: impl FnOnce() -> T) -> Option<T> {
    let word = Some(local::word()).filter(|&word| word != ATTACHING)?;
    set_word(ATTACHING);
    signal_fence();
    let result = work();
    signal_fence();
    set_word(word);
    Some(result)
}

/// One more than the key whose destructor gives a record back.
static EXIT_KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();
/// Serves one call at a time for threads that cannot get memory for a record.
static SPARE: Blank = Zeroed::ZERO;
static SPARE_TAKEN: AtomicBool = AtomicBool::new(false);

/// Asks for the key early, while low ones are to be had.
pub fn set_up() {
    gate::set_up();
    crate::os::watch::set_up();
    exit_key();
}

/// Whether a thread that has a record gives it back when it exits.
pub fn is_exit_noticed() -> bool {
    exit_key().is_some()
}

/// Before glibc 2.34 there is none until libpthread has been loaded.
fn exit_key() -> Option<u32> {
    extern "C" fn at_thread_exit(_: *mut c_void) {
        if let Some(thread) = current() {
            open_fast_paths(thread, false, false);
        }
        // Leaving then gives the record back. If the gate is closed, `recycle_dead` finds it later.
        if let Some(inside) = enter() {
            inside.life.is_borrowed.set(true);
            open_fast_paths(&inside, false, false);
        }
    }
    let create = || {
        let (create, mut key) = (KEY_CREATE.in_c_library().ok_or(())?, u32::MAX);
        // SAFETY: it writes `key`, and neither allocates nor locks.
        unsafe { create(&mut key, at_thread_exit) };
        (key as usize + 1).try_into().or(Err(()))
    };
    // Setting a key from the 32nd on would allocate; `recycle_dead` then does the job alone.
    Some(EXIT_KEY.get_or_try_init(create).ok()?.get() - 1)
        .filter(|&key| key < 32)
        .map(|key| key as u32)
}

/// Gives this thread a record: for good, or for one call if it is past its destructors.
fn attach() -> Option<&'static Thread> {
    let word = Some(local::word()).filter(|&word| word != ATTACHING)?;
    set_word(ATTACHING);
    if word > EXITED {
        // A signal handler has just attached this thread.
        set_word(word);
        return current();
    }
    gate::examine_if_new(None);
    // Acquire pairs with the Release in `give_back`.
    let spare = || (!SPARE_TAKEN.swap(true, Acquire)).then_some(&SPARE);
    let Some(thread) = Thread::take_idle().or_else(|| meta::new().or_else(spare).map(Blank::start))
    else {
        set_word(word);
        return None;
    };
    let borrowed = word == EXITED || SPARE.is(thread);
    thread.life.is_borrowed.set(borrowed);
    thread.life.resume.set(word);
    thread.life.used_in.set(gate::generation());
    thread.sampling.stack.iter().for_each(|end| end.set(0));
    thread.choices.forget();
    // That opens the fast paths.
    thread.look_soon();
    notes::write_to(&thread.notes);
    if !borrowed {
        watch(thread);
        thread.life.generation.set(gate::generation());
        set_word(thread as *const Thread as usize);
    }
    Some(thread)
}

/// Arranges to hear of this thread's exit: from a key's destructor, or, if the thread first
/// allocates after the destructors, from its `Watch`.
fn watch(thread: &'static Thread) {
    thread.life.resume.set(EXITED);
    if let (Some(key), Some(set)) = (exit_key(), SET_SPECIFIC.in_c_library()) {
        // SAFETY: the key is ours, and low enough not to allocate.
        unsafe { set(key, thread) };
    }
    // The first thread can leak one record at most, and start-up is cheaper without this.
    if !single_threaded() {
        thread.life.watch.start();
    }
}

/// Gives back the record of this thread, which is inside. Its caches stay, for the next thread or
/// for the reclaimer.
#[cold]
#[inline(never)]
fn detach(thread: &'static Thread) {
    thread.slub.before_exit();
    give_back(thread);
}

fn give_back(thread: &'static Thread) {
    set_word(ATTACHING);
    let resume = thread.life.resume.get();
    notes::write_to(&NOBODYS);
    thread.reach.leave();
    thread.life.watch.stop();
    if SPARE.is(thread) {
        // Release pairs with the Acquire in `attach`.
        SPARE_TAKEN.store(false, Release);
    } else {
        thread.make_idle();
    }
    set_word(resume);
}

/// Looks at `count` records in turn, and makes idle those whose thread has died.
fn recycle_dead(count: usize) {
    static HAND: Link<Thread> = Plain::zero();
    let rest = HAND.get().into_iter().flat_map(Thread::older);
    for thread in rest.chain(Thread::all()).take(count) {
        HAND.set(Some(thread));
        if thread.life.watch.take_death() && thread.reach.is_outside() {
            thread.make_idle();
        }
    }
}

impl Thread {
    /// Whether only the threads of an ancestor process have had this record. Its blocks are then on
    /// shared pages.
    pub fn is_inherited(&self) -> bool {
        self.life.used_in.get() != gate::generation()
    }
}

/// The records that threads have for good.
pub fn attached() -> impl Iterator<Item = &'static Thread> {
    Thread::all().filter(|thread| thread.life.generation.get() == gate::generation())
}
