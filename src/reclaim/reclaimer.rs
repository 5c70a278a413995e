//! Feeds the policy from the program's own calls, and carries out its orders a little at a time.

use super::policy::{AT_PEAK, Growth, Policy};
use super::shrinkers::{CACHES, Pass, RUNS, shrink_all};
use super::threads;
use crate::budget::BUDGET;
use crate::os::lock::Lock;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::{single_threaded, sys};
use crate::page;
use crate::settings::{PurgeDelay, settings};
use crate::slab::general;
use crate::thread::{Thread, gate};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use once_cell::race::OnceRef;

const MIB: usize = 1 << 20;
/// A thread reports to the reclaimer once it has this many bytes of news.
const NEWS_STEP: usize = 256 << 10;
/// The free pages that go back in one step of a slice.
const PIECE: usize = 2 * MIB;
/// A call cleans up for a tenth of the time since the last one did, within these bounds.
const MIN_SLICE_US: u64 = 400;
const MAX_SLICE_US: u64 = 25_000;

zeroed_struct! {
    /// What every slow path reads, and what changes seldom.
    #[repr(align(64))]
    struct Signals {
        news_step: Plain<usize>,
        // When there is work again, by the coarse clock.
        due: Plain<u64>,
        // The bytes in use from which a new peak of live bytes is worth looking for.
        watched_from: Plain<usize>,
    }
}

zeroed_struct! {
    /// The work that time has brought. It belongs to the thread that holds `worker`.
    struct Work {
        last_slice: Plain<u64>,
        next_tick: Plain<u64>,
        // Free pages that have expired and not yet gone.
        expired: Plain<usize>,
        has_dormant: Plain<bool>,
        caches: Pass,
        runs: Pass,
    }
}

zeroed_struct! {
    pub struct Reclaimer {
        signals: Signals,
        policy: Lock<Policy>,
        // The generation of the process in which a thread is working, or zero. Nobody waits for it.
        worker: AtomicU32,
        work: Work,
        // Relaxed hints: the bytes that the heap has grown by or been made to return, and those
        // freed into other threads' slabs, since other threads were last looked at for that reason.
        pressure: AtomicUsize,
        stranded: AtomicUsize,
        // Statistics: free pages returned for being over the budget and for lying unused.
        pub over_budget: Plain<usize>,
        pub unused: Plain<usize>,
    }
}

pub static RECLAIMER: Reclaimer = Zeroed::ZERO;
static ON_GROWTH: OnceRef<'static, fn(bool)> = OnceRef::new();

impl Reclaimer {
    /// The budget for all that is cached, in bytes, and how long unused pages stay, in
    /// milliseconds.
    pub fn terms(&self) -> (usize, u64) {
        (self.policy.peek().budget(), self.policy.peek().holding_time_ms())
    }
}

pub fn set_up() {
    RECLAIMER.policy.peek().set_delay(settings().purge_delay);
    publish(RECLAIMER.policy.peek());
}

/// Has `observer` called whenever the heap has grown by a few percent, with true, and at each tick.
pub fn on_growth(observer: &'static fn(bool)) {
    _ = ON_GROWTH.set(observer);
}

fn publish(policy: &Policy) {
    BUDGET.set_lendable(policy.lendable());
    page::keep_pages(
        policy.keep(0) >= usize::MAX - 1 && !matches!(policy.delay(), PurgeDelay::After(_)),
    );
    let step = if policy.keep(0) < 4 * NEWS_STEP { 1 } else { NEWS_STEP };
    if RECLAIMER.signals.news_step.get() != step {
        RECLAIMER.signals.news_step.set(step);
    }
}

fn change_policy<T>(change: impl FnOnce(&Policy) -> T) -> T {
    let policy = RECLAIMER.policy.lock();
    let result = change(&policy);
    publish(&policy);
    result
}

pub fn purge_delay() -> PurgeDelay {
    RECLAIMER.policy.peek().delay()
}

/// For a thread that is inside, as are the two below.
pub fn set_purge_delay(_inside: &Thread, delay: PurgeDelay) {
    change_policy(|policy| policy.set_delay(delay));
    RECLAIMER.work.expired.set(0);
}

/// See `Policy::set_threshold`.
pub fn set_threshold(_inside: &Thread, bytes: usize) {
    change_policy(|policy| policy.set_threshold(bytes));
    RECLAIMER.work.expired.set(0);
}

/// Starts afresh, after everything has gone back.
pub(super) fn reset(_inside: &Thread) {
    change_policy(Policy::reset);
    RECLAIMER.work.expired.set(0);
    RECLAIMER.signals.due.set(sys::now_ms() + 2 * RECLAIMER.policy.peek().tick_period_ms());
}

/// Ends every slow path. The thread is inside, and holds no lock.
#[inline(always)]
pub fn after_call(thread: &Thread, allocating: bool) {
    thread.count_slow_call(allocating);
    let notes = &thread.notes;
    let news = notes.taken.get()
        | notes.freed.get()
        | notes.stranded.get()
        | notes.denied.get()
        | notes.faulted.get();
    if news >= RECLAIMER.signals.news_step.get() {
        balance(thread);
    }
    if thread.must_look() {
        look(thread, allocating);
    }
}

#[inline(never)]
fn look(thread: &Thread, allocating: bool) {
    let now = thread.look(allocating);
    threads::obey(thread);
    if now >= RECLAIMER.signals.due.get() {
        work(thread, now);
    }
}

/// The most free resident bytes that may stay just now.
fn keep(used: usize) -> usize {
    let _ = used;
    let under_limit = page::below_limit();
    RECLAIMER.policy.peek().keep(BUDGET.lent()).min(under_limit)
}

/// Reports a thread's news, and brings what is cached back within the budget. The thread purges
/// little more than it has moved itself.
#[inline(never)]
fn balance(thread: &Thread) {
    let notes = &thread.notes;
    let (taken, freed, faulted) = (notes.taken.take(), notes.freed.take(), notes.faulted.take());
    let (denied, stranded) = (notes.denied.take(), notes.stranded.take());
    let usage = page::usage();
    note_peaks(usage);
    let live_in = |usage: page::Usage| usage.used.saturating_sub(BUDGET.lent());
    let (policy, live) = (RECLAIMER.policy.peek(), live_in(usage));
    let is_news = faulted > 0
        || taken > freed && policy.is_draining()
        || denied > 0 && policy.may_lend_more()
        || policy.ends_a_phase(live)
        || policy.wants_traffic(usage.used + usage.dirty);
    let tell = |policy: &Policy| {
        policy.denied(denied);
        // To a thread that has waited for the lock, a heap that has drained since would seem full.
        let live = if policy.is_draining() { live_in(page::usage()) } else { live };
        policy.moved(taken + freed, faulted, live)
    };
    let growth = if is_news { change_policy(tell) } else { None };
    let mut pressure = growth.map_or(0, |growth| spare_the_peak(thread, growth, faulted));
    if usage.dirty > keep(usage.used) {
        change_policy(|policy| policy.overflowed(live));
    }
    let keep = keep(usage.used);
    if let Some(caches) = general::caches()
        && let free @ 1.. = general::free_bytes(caches)
        && (pressure > 0 || usage.dirty + free > keep)
    {
        shrink_all(&[general::reap]);
    }
    if let excess @ 1.. = excess_over(keep, taken + freed + notes.freed.get()) {
        pressure += purge_for_budget(excess);
    }
    if freed > taken && usage.dirty >= 2 * MIB {
        notes.unwatched.add(freed - taken);
        if notes.unwatched.get() >= 4 * MIB {
            notes.unwatched.set(0);
            thread.keep_vigil();
        }
    }
    if pressure | stranded != 0 && !single_threaded() {
        relieve(thread, pressure, stranded, usage.used);
    }
}

/// For a thread that has had to fault in `faulted` bytes: gives up what would otherwise add to the
/// peak. Says by how much other threads' caches are in the way.
fn spare_the_peak(thread: &Thread, Growth { past_peak, ceiling }: Growth, faulted: usize) -> usize {
    let usage = page::usage();
    let keep = ceiling.saturating_sub(usage.used).max(AT_PEAK) + usage.in_huge_pages;
    if past_peak == 0 && usage.used + usage.dirty <= ceiling + usage.in_huge_pages {
        return 0;
    }
    // Many times as much, since a few cached blocks can keep many free pages from merging.
    let spares = thread.slub.shrink_spares(16 * faulted);
    let shed = match spares + thread.magazines.shrink((16 * faulted).saturating_sub(spares), 256) {
        cached if cached < faulted => {
            let gone = purge(excess_over(keep, faulted));
            if gone > 0 {
                change_policy(|_| RECLAIMER.over_budget.add(gone));
            }
            cached + gone
        }
        _ if past_peak > 0 => 0,
        cached => cached,
    };
    if shed > 0 {
        change_policy(|policy| policy.shed(shed));
    }
    faulted
}

/// How many bytes of free pages a thread that has `moved` this many returns, if `keep` may stay.
fn excess_over(keep: usize, moved: usize) -> usize {
    match page::usage().dirty.saturating_sub(keep) {
        0 => 0,
        // By a margin, so that the next free need not purge again.
        excess => (excess + (keep / 4).min(4 * MIB)).min(2 * moved + 4 * MIB),
    }
}

fn note_peaks(usage: page::Usage) {
    let (from, next) =
        (&RECLAIMER.signals.watched_from, usage.used + (usage.used / 32).max(NEWS_STEP));
    if usage.used >= from.get().max(MIB) {
        from.set(next);
        ON_GROWTH.get().inspect(|observer| observer(true));
    } else if next + next / 16 < from.get() {
        from.set(next);
    }
}

/// Returns about `bytes` of free pages, and says how many went.
pub(super) fn purge(bytes: usize) -> usize {
    let mut gone = 0;
    while gone < bytes {
        match page::purge(bytes - gone) {
            0 => break,
            bytes => gone += bytes,
        }
    }
    gone
}

fn purge_for_budget(bytes: usize) -> usize {
    let mut gone = purge(bytes);
    if gone < bytes {
        page::release_huge_pages();
        gone += purge(bytes - gone);
    }
    let kept = if gone < bytes { page::usage().dirty } else { 0 };
    change_policy(|policy| {
        policy.returned(gone, false);
        policy.refused(kept);
        RECLAIMER.over_budget.add(gone);
    });
    gone
}

/// Turns to other threads' caches, once the heap has grown or shrunk by enough, or once enough has
/// been freed into slabs whose owners may never look at them again.
fn relieve(me: &Thread, pressure: usize, stranded: usize, used: usize) {
    let has_passed = |count: &AtomicUsize, more: usize, bound: usize| {
        let bound = bound.max(Thread::count() * (64 << 10));
        more > 0 && count.fetch_add(more, Relaxed) + more >= bound && count.swap(0, Relaxed) > 0
    };
    me.notes.shared_writes.add(1);
    let is_pressed = has_passed(&RECLAIMER.pressure, pressure, (4 * MIB).max(used / 16));
    if is_pressed || has_passed(&RECLAIMER.stranded, stranded, 4 * MIB) {
        let has_many_slabs = |thread: &Thread| thread.slub.partial_slabs() > 64;
        let matters =
            |thread: &Thread| has_many_slabs(thread) || is_pressed && thread.reclaimable() >= MIB;
        threads::survey(me, matters, |thread, pass| {
            if has_many_slabs(thread) && thread.sharing_pass.get() == 0 {
                thread.sharing_pass.set(pass);
            }
        });
        threads::empty_dormant(me);
    }
}

/// Does a slice of the work that time has brought, unless another thread is at it.
#[inline(never)]
pub(super) fn work(me: &Thread, now: u64) {
    let (work, generation) = (&RECLAIMER.work, gate::generation());
    // A worker from before a `fork` is gone. Acquire pairs with the Release below.
    if RECLAIMER
        .worker
        .fetch_update(Acquire, Relaxed, |worker| (worker != generation).then_some(generation))
        .is_err()
    {
        return;
    }
    let is_first = work.last_slice.get() == 0;
    let slice = (now.saturating_sub(work.last_slice.get()).saturating_mul(100))
        .clamp(MIN_SLICE_US, MAX_SLICE_US);
    work.last_slice.set(now);
    if now >= work.next_tick.get() {
        tick(me, now);
    }
    let mut is_done = is_first;
    if !is_first {
        // Only a thread that has been away for a while is taken to have time to spare.
        let end = sys::now_us() + slice.min(me.last_pause_ms() * 100).max(MIN_SLICE_US);
        while !is_done && sys::now_us() < end {
            is_done = !step(me);
        }
    }
    // What this has freed is not the thread's own traffic.
    me.notes.freed.set(0);
    RECLAIMER.signals.due.set(if is_done { work.next_tick.get() } else { now + 1 });
    RECLAIMER.worker.store(0, Release);
}

fn tick(me: &Thread, now: u64) {
    let (work, low_water, used) = (&RECLAIMER.work, page::take_low_water(), page::usage().used);
    // What has expired already is still among the unused pages.
    work.expired.set(work.expired.get().min(low_water));
    let orders = change_policy(|policy| policy.tick(now, low_water - work.expired.get(), used));
    work.next_tick.set(now + RECLAIMER.policy.peek().tick_period_ms());
    work.expired.add(orders.expired);
    if orders.shrink_caches {
        threads::survey(
            me,
            |_| true,
            |thread, pass| {
                if thread.aging_pass.get() == 0 {
                    thread.aging_pass.set(pass);
                }
            },
        );
        threads::obey(me);
        page::release_huge_pages();
        work.has_dormant.set(true);
        work.caches.start();
        ON_GROWTH.get().inspect(|observer| observer(false));
    }
    if orders.sweep {
        work.runs.start();
    }
}

/// Does one small piece of work, the most urgent first; false if there is none.
fn step(me: &Thread) -> bool {
    let (work, usage) = (&RECLAIMER.work, page::usage());
    if let excess @ 1.. = usage.dirty.saturating_sub(keep(usage.used))
        && purge_for_budget(PIECE.min(excess)) > 0
    {
        return true;
    }
    if work.expired.get() > 0 {
        let gone = page::purge(work.expired.get().min(PIECE));
        work.expired.set(if gone == 0 { 0 } else { work.expired.get().saturating_sub(gone) });
        RECLAIMER.unused.add(gone);
        change_policy(|policy| policy.returned(gone, true));
        return true;
    }
    if work.has_dormant.get() {
        work.has_dormant.set(threads::empty_dormant(me));
        return true;
    }
    let before = me.notes.returned.get();
    let worked = work.caches.step(CACHES, true)
        || work.runs.step(RUNS, purge_delay() == PurgeDelay::After(0));
    if me.notes.returned.get() != before {
        change_policy(|policy| policy.returned(me.notes.returned.get() - before, true));
    }
    worked
}

/// Does a slice of any work that is due, for a program that asks.
pub fn catch_up(inside: &Thread) {
    look(inside, false);
}

/// How long until there is work again.
pub(super) fn idle_ms(now: u64) -> u64 {
    RECLAIMER.signals.due.get().saturating_sub(now)
}
