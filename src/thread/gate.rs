//! What keeps the heap whole across `fork`.
//!
//! Holding every lock across `fork` deadlocks with any lock that the forking thread takes later
//! and that an allocating thread holds, such as stdio's. Instead, `fork` closes a gate and waits
//! for the threads on slow paths to leave. A thread that finds the gate closed waits a little, then
//! uses the reserve, so it never blocks the `fork`.
//!
//! The child does not rely on that wait: it looks at the marks in its own copy of memory. If a
//! vanished thread may have held a lock, as after `_Fork`, the gate stays closed and the reserve
//! serves the child. The gate is in a page that the kernel zeroes in a child, which is how a child
//! notices a `fork` whose handlers have not run.

use super::reach::{Mark, Return};
use super::record::Thread;
use crate::os::plain::{Plain, Zeroed};
use crate::os::sys::{self, Advice};
use crate::os::{elf, single_threaded};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32};

const NEW_CHILD: u32 = 0;
const OPEN: u32 = 1;
/// A thread has waited long enough for this `fork`; others need not try.
const IMPATIENT: u32 = 2;
const BROKEN: u32 = 4;
const ONE_FORK: u32 = 8;

/// Stands in until start-up, and if no page can be had.
static FALLBACK: AtomicU32 = AtomicU32::new(OPEN);
static GATE: AtomicPtr<AtomicU32> = AtomicPtr::new(&raw const FALLBACK as *mut _);
static FORKS: Plain<u32> = Plain::zero();
/// Relaxed: it only has to differ.
static CHILDREN: AtomicU32 = AtomicU32::new(0);
/// Outlives the wiping, so that the children of a broken process are broken too.
static EVER_BROKEN: Plain<bool> = Plain::zero();

/// All accesses are relaxed but the one that closes it: the gate guards no data in this process.
#[inline(always)]
fn gate() -> &'static AtomicU32 {
    // SAFETY: `FALLBACK`, or a page that is never unmapped.
    unsafe { &*GATE.load(Relaxed) }
}

pub fn set_up() {
    let Some(page) = sys::map(0, sys::page_size()) else { return };
    sys::advise(page, sys::page_size(), Advice::WipeOnFork);
    // SAFETY: the page is fresh and never unmapped.
    unsafe { (page as *mut u32).write(OPEN) };
    GATE.store(page as *mut AtomicU32, Relaxed);
}

#[inline(always)]
pub fn is_open() -> bool {
    gate().load(Relaxed) == OPEN
}

/// Whether this is a child that `examine_if_new` has not seen yet.
#[inline(always)]
pub fn is_new_child() -> bool {
    gate().load(Relaxed) == NEW_CHILD
}

/// Whether the heap of this process must never be touched again.
pub fn is_broken() -> bool {
    gate().load(Relaxed) & BROKEN != 0
}

/// Tells the threads of this process from those of its ancestors. Never zero.
pub fn generation() -> u32 {
    FORKS.get() + 1
}

/// Lets one thread at a time do some job, and keeps none waiting. It holds the generation of the
/// process in which a thread is at it, or zero, since one from before a `fork` is gone.
pub struct Turn(AtomicU32);

// SAFETY: an integer.
unsafe impl Zeroed for Turn {}

impl Turn {
    /// Runs `work`, unless another thread is at the job; false if so.
    pub fn try_take(&self, work: impl FnOnce()) -> bool {
        let take = |holder: u32| (holder != generation()).then_some(generation());
        // Acquire pairs with the Release below.
        let is_taken = self.0.fetch_update(Acquire, Relaxed, take).is_ok();
        if is_taken {
            work();
            self.0.store(0, Release);
        }
        is_taken
    }
}

/// Tells this process from its siblings, unless they were made without the fork handlers.
pub fn birth_order() -> u32 {
    CHILDREN.load(Relaxed)
}

/// How many other threads are inside, and how many of those sleep on a lock and so hold none.
fn others(me: Option<&Thread>) -> (u32, u32) {
    let others = Thread::all().filter(|t| t.reach.is_inside() && !me.is_some_and(|me| me.is(t)));
    others
        .fold((0, 0), |(inside, asleep), t| (inside + 1, asleep + u32::from(t.notes.asleep.get())))
}

/// Decides, once in each child, whether its heap is whole.
pub fn examine_if_new(me: Option<&Thread>) {
    let close = |state: u32| (state == NEW_CHILD).then_some(OPEN | IMPATIENT | ONE_FORK);
    if gate().fetch_update(Relaxed, Relaxed, close).is_err() {
        return;
    }
    if !single_threaded() {
        elf::avoid_the_lock();
    }
    let (inside, asleep) = others(me);
    let broken = inside > asleep || EVER_BROKEN.get();
    EVER_BROKEN.set(broken);
    for thread in Thread::all() {
        // A store would copy the page.
        if thread.withheld.prepared.get() != 0 {
            thread.withheld.prepared.set(0);
        }
        if thread
            .reach
            .lose_if_busy(me.map_or(0, Thread::ticket), me.is_some_and(|me| me.is(thread)))
        {
            thread.life.generation.set(0);
        }
    }
    FORKS.set(FORKS.get() + 1);
    if let Some(me) = me {
        me.life.used_in.set(generation());
    }
    gate().store(if broken { OPEN | BROKEN } else { OPEN }, Relaxed);
}

/// What a thread does about a reclaimer that holds its record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfHeld {
    Wait,
    /// For [`PATIENCE`].
    WaitBriefly,
    Fail,
}

/// The naps of 100 µs for which a thread that only tidies up waits for a reclaimer. That one may be
/// in a system call which waits for this thread, as under `userfaultfd`.
pub const PATIENCE: usize = 500;

/// Takes the record `me` back from the reclaimers, and notes what they have asked for.
fn take_back(me: &Thread, if_held: IfHeld) -> bool {
    let mut naps = 0..PATIENCE;
    loop {
        match me.reach.take_back() {
            Return::Owned(reason) => {
                let bit = reason.map_or(0, |reason| 1 << reason as u8);
                me.aging.reasons.set(me.aging.reasons.get() | bit);
                me.look_soon();
                return true;
            }
            Return::Held => match if_held {
                IfHeld::Wait => sys::sleep_us(100),
                IfHeld::WaitBriefly if naps.next().is_some() => sys::sleep_us(100),
                _ => return false,
            },
            Return::Lost => return false,
        }
    }
}

/// Marks `me` as inside once the gate allows; false if it does not within some 25 ms.
#[cold]
pub fn pass(me: &Thread, if_held: IfHeld) -> bool {
    examine_if_new(Some(me));
    let mut naps_left = 160;
    while naps_left > 0 {
        let state = gate().load(Relaxed);
        // The other fork handlers of the forking thread may allocate.
        let privileged = me.life.is_forking.get() && state & BROKEN == 0;
        if state == OPEN || privileged {
            if !take_back(me, if_held) {
                return false;
            }
            if me.reach.enter(Mark::Inside) {
                if is_open() || privileged {
                    return true;
                }
                me.reach.leave();
            }
        } else if state & (BROKEN | IMPATIENT) != 0 {
            return false;
        } else {
            sys::sleep_us(100);
            naps_left -= 1;
        }
    }
    let _ = gate()
        .fetch_update(Relaxed, Relaxed, |state| (state >= ONE_FORK).then_some(state | IMPATIENT));
    false
}

/// Closes the gate, and waits up to some seconds for the other threads to leave.
pub fn before_fork(me: Option<&Thread>) {
    examine_if_new(me);
    if let Some(me) = me {
        me.life.is_forking.set(true);
    }
    CHILDREN.fetch_add(1, Relaxed);
    // SeqCst keeps the loads of the marks behind it. It pairs with nothing: entering has no fence,
    // and the child catches a thread that slips through.
    gate().fetch_add(ONE_FORK, SeqCst);
    // From a signal handler, this thread may hold the lock that the others sleep on.
    let interrupted = me.is_some_and(|me| me.reach.is_inside());
    let mut stalled = 0;
    for _ in 0..20_000 {
        let (inside, asleep) = others(me);
        stalled = if interrupted && inside <= asleep { stalled + 1 } else { 0 };
        if inside == 0 || stalled == 10 {
            return;
        }
        sys::sleep_us(100);
    }
}

pub fn after_fork_in_parent(me: Option<&Thread>) {
    if let Some(me) = me {
        me.life.is_forking.set(false);
    }
    let reopen = |state: u32| {
        state.checked_sub(ONE_FORK).map(|s| if s < ONE_FORK { s & !IMPATIENT } else { s })
    };
    let _ = gate().fetch_update(Relaxed, Relaxed, reopen);
}

pub fn after_fork_in_child(me: Option<&Thread>) {
    if let Some(me) = me {
        me.life.is_forking.set(false);
    }
    // Still closed only where the kernel does not wipe the page.
    if gate().load(Relaxed) >= ONE_FORK {
        gate().store(NEW_CHILD, Relaxed);
    }
    examine_if_new(me);
}
