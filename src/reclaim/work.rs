//! The work that time brings, and that other threads' growth does. One thread at a time does it, a
//! slice in each call.

use super::pages;
use super::policy::{Cause, Sample};
use super::shrinkers::{CACHES, Pass, RUNS};
use super::slice::{PIECE_US, Slice};
use super::terms::{RECLAIMER, purge_delay, tell_observer, with_policy};
use super::threads::{self, Occasion};
use super::time::TICK_MS;
use crate::os::fence::HeavyFence;
use crate::os::notes::notes;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::{signal_fence, sys};
use crate::page;
use crate::settings::PurgeDelay;
use crate::thread::gate::{PATIENCE, Turn};
use crate::thread::{self, Thread, roll};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

const MIB: usize = 1 << 20;
/// How often threads and depots give up what they are not using. That costs no page fault.
const CACHE_PERIOD_MS: u64 = 500;

zeroed_struct! {
    /// A time by the coarse clock, at most `CACHE_PERIOD_MS` ahead.
    struct Deadline {
        at: Plain<u64>,
    }
}

impl Deadline {
    /// Zero too if the clock has stepped back.
    #[inline(always)]
    fn left_ms(&self, now: u64) -> u64 {
        let left = self.at.get().wrapping_sub(now);
        if left <= CACHE_PERIOD_MS { left } else { 0 }
    }
}

zeroed_struct! {
    /// What all threads read.
    #[repr(align(64))]
    struct Signals {
        // When a busy thread is next to do a slice.
        next_slice: Deadline,
        has_backlog: Plain<bool>,
        // The `Occasion` of the pass over the threads that is wanted, and of the one that is under
        // way, or zero. A lost update delays a pass.
        wanted: Plain<u8>,
        passing: Plain<u8>,
    }
}

zeroed_struct! {
    /// It belongs to the thread that holds `WORKER`.
    struct Work {
        next_tick: Deadline,
        next_aging: Deadline,
        // Free pages that have expired and not yet gone.
        expired: Plain<usize>,
        caches: Pass,
        runs: Pass,
    }
}

static SIGNALS: Signals = Zeroed::ZERO;
static WORK: Work = Zeroed::ZERO;
/// Only a trim waits for it.
static WORKER: Turn = Zeroed::ZERO;
/// The bytes that the heap has grown by or been made to return, and those freed into other threads'
/// slabs, since the last pass for that reason. Relaxed: hints.
static PRESSURE: [AtomicUsize; 2] = Zeroed::ZERO;

/// How long until there is work again.
#[inline(always)]
pub fn idle_ms(now: u64) -> u64 {
    SIGNALS.next_slice.left_ms(now)
}

#[inline(always)]
pub fn has_backlog() -> bool {
    SIGNALS.has_backlog.get()
}

/// Notes `pressure` on the heap, and bytes that are `stranded` in other threads' slabs. True if a
/// pass over the threads is then wanted or under way.
pub fn press(me: &Thread, pressure: usize, stranded: usize) -> bool {
    let add = |count: &AtomicUsize, more: usize, least: usize, occasion: Occasion| {
        let least = least.max(4 * MIB).max(roll::len() * (64 << 10));
        me.notes.count_central_write();
        if count.fetch_add(more, Relaxed) + more >= least {
            count.store(0, Relaxed);
            want(occasion);
        }
    };
    if pressure > 0 {
        add(&PRESSURE[0], pressure, page::used_lately() / 16, Occasion::Pressure);
    }
    if stranded > 0 {
        add(&PRESSURE[1], stranded, 0, Occasion::RemoteFrees);
    }
    SIGNALS.wanted.get() | SIGNALS.passing.get() != 0
}

fn want(occasion: Occasion) {
    SIGNALS.wanted.set(SIGNALS.wanted.get().max(occasion as u8));
}

/// Runs `work` once no other thread is working, and so has no record from the roll. False if one
/// has stayed at it for longer than [`PATIENCE`].
pub fn exclusively(mut work: impl FnMut()) -> bool {
    for _ in 0..PATIENCE {
        if WORKER.try_take(&mut work) {
            return true;
        }
        // As on a lock, for a `fork` from a signal handler that has interrupted the worker.
        notes().asleep.set(true);
        sys::sleep_us(100);
        notes().asleep.set(false);
        signal_fence();
    }
    false
}

/// Goes on with the pass over the threads, and returns what that frees, unless another thread is
/// working.
pub fn shrink_threads(me: &Thread, slice: &mut Slice) {
    WORKER.try_take(|| {
        pass_over_threads(me, HeavyFence::Wait, slice);
        WORK.caches.go_on(CACHES, true, slice);
        purge(slice);
    });
}

/// Does a slice of all the work, unless another thread is at it.
#[inline(never)]
pub fn work(me: &Thread, now: u64, fence: HeavyFence, slice: &mut Slice) {
    WORKER.try_take(|| {
        let is_first = WORK.next_tick.at.get() == 0;
        if WORK.next_tick.left_ms(now) == 0 && (is_first || slice.has_room_for(PIECE_US)) {
            tick(me, now, is_first);
        }
        let is_done = is_first || carry_out(me, fence, slice);
        SIGNALS.has_backlog.set(!is_done);
        SIGNALS.next_slice.at.set(if is_done { WORK.next_tick.at.get() } else { now + 1 });
    });
}

fn tick(me: &Thread, now: u64, is_first: bool) {
    let (low_water, usage, totals) = (page::take_low_water(), page::usage(), thread::totals());
    // What has expired already is still among the unused pages.
    WORK.expired.set(WORK.expired.get().min(low_water));
    let heap = Sample {
        allocated: pages::allocated(),
        live: pages::live(usage),
        resident: (usage.used + usage.dirty).saturating_sub(totals.absent),
        unused: low_water - WORK.expired.get(),
    };
    let (orders, period) = with_policy(|policy| (policy.tick(now, heap), policy.tick_period_ms()));
    WORK.next_tick.at.set(now + period.min(TICK_MS));
    WORK.expired.add(orders.expired);
    if WORK.next_aging.left_ms(now) == 0 {
        WORK.next_aging.at.set(now + CACHE_PERIOD_MS);
        if !is_first {
            want(Occasion::Time);
            WORK.caches.start(false);
            page::release_huge_pages();
            tell_observer(me);
        }
    }
    if orders.sweep && !is_first {
        WORK.runs.start(pages::is_dense());
    }
}

/// Does the most urgent work first. True if none is left.
fn carry_out(me: &Thread, fence: HeavyFence, slice: &mut Slice) -> bool {
    let is_done = purge(slice) && pass_over_threads(me, fence, slice);
    let before = me.notes.returned.get();
    let is_at_once = purge_delay() == PurgeDelay::After(0);
    // In what is left of the slice, which may be too little for a piece of the above.
    WORK.caches.go_on(CACHES, true, slice);
    WORK.runs.go_on(RUNS, is_at_once, slice);
    let is_shrinking = WORK.caches.is_under_way() || WORK.runs.is_under_way();
    if let returned @ 1.. = me.notes.returned.get().wrapping_sub(before) {
        with_policy(|policy| policy.evicted(returned, Cause::Age));
    }
    is_done && !is_shrinking && purge(slice)
}

fn purge(slice: &mut Slice) -> bool {
    let terms = RECLAIMER.terms();
    let free = page::usage().dirty;
    let excess = free.saturating_sub(pages::most_free_beside(free));
    if !pages::purge(excess, 0, Cause::Budget, slice).1 {
        return false;
    }
    let expired = if terms.keeps_all { 0 } else { WORK.expired.get() };
    let (gone, is_done) = pages::purge(expired, 0, Cause::Age, slice);
    WORK.expired.set(if is_done { 0 } else { expired.saturating_sub(gone) });
    is_done
}

/// True if no pass is wanted any more.
fn pass_over_threads(me: &Thread, fence: HeavyFence, slice: &mut Slice) -> bool {
    loop {
        if SIGNALS.passing.get() == 0 && SIGNALS.wanted.get() != 0 {
            SIGNALS.passing.set(SIGNALS.wanted.get());
            SIGNALS.wanted.set(0);
            roll::begin_pass();
            // One parcel of a spike's blocks, in the depot, can keep every span of its home.
            if threads::is_after_spike() {
                WORK.caches.start(false);
            }
        }
        let occasions = [Occasion::RemoteFrees, Occasion::Pressure, Occasion::Time];
        let Some(&occasion) = occasions.get(usize::from(SIGNALS.passing.get()).wrapping_sub(1))
        else {
            return true;
        };
        match threads::step(me, occasion, fence, slice) {
            None => return false,
            Some(true) => SIGNALS.passing.set(0),
            Some(false) => {}
        }
    }
}
