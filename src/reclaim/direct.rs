//! Direct reclaim: what a thread gives up because of the pages that it has taken or freed itself.

use super::policy::{Cause, Growth, HEADROOM_PER_LIVE, LEAST_HEADROOM};
use super::shrinkers::shrink_all;
use super::slice::Slice;
use super::terms::{RECLAIMER, REPORT_BYTES, tell_observer, with_policy};
use super::{background, pages};
use crate::budget::{BUDGET, FIRM_LENDABLE};
use crate::os::plain::Plain;
use crate::page::{self, Usage};
use crate::slab::general;
use crate::thread::Thread;

const MIB: usize = 1 << 20;
/// A thread returns up to this many times what it has moved, so that a heap that overflows the
/// leeway catches up while it drains.
const CATCH_UP: usize = 4;
/// The policy hears of a rise in the live bytes in steps of this, unless it takes faults.
const HIGH_STEP: usize = 8 * MIB;

/// Whether the thread has enough to report.
#[inline(always)]
pub fn is_due(me: &Thread) -> bool {
    let notes = &me.notes;
    let moved = notes.taken.get() | notes.freed.get();
    moved | notes.stranded.get() | notes.unlent.get() | notes.missed.get() | notes.borrowed.get()
        >= RECLAIMER.report_bytes()
        || notes.faulted.get() >= RECLAIMER.report_bytes().min(REPORT_BYTES)
}

/// Reports what the thread has moved, and brings what is cached back within the terms. Says by how
/// many bytes the heap has had to grow or to shrink.
pub fn reclaim(me: &Thread) -> usize {
    let notes = &me.notes;
    let (taken, freed, faulted) = (notes.taken.take(), notes.freed.take(), notes.faulted.take());
    // A thread that has turned to freeing may have taken its last faults long ago.
    let faulted =
        if taken | faulted >= RECLAIMER.report_bytes().min(REPORT_BYTES) { faulted } else { 0 };
    notes.loosened.add(freed.saturating_sub(taken));
    let usage = page::usage();
    watch_growth(me, usage);
    let mut pressure =
        report(me, pages::live(usage), faulted).map_or(0, |growth| make_room(me, growth, faulted));
    pressure += repay(me, notes.borrowed.take() + freed);
    let in_slabs = general::caches().map_or(0, general::free_bytes);
    let most_free = pages::most_free_beside(usage.dirty + in_slabs);
    if in_slabs > 0 && (pressure > 0 || usage.dirty + in_slabs > most_free) {
        shrink_all(&[general::reap]);
    }
    let moved = taken + freed + notes.freed.get();
    let mut usage = if pressure > 0 || moved > taken + freed { page::usage() } else { usage };
    let (most, mut slice) = (CATCH_UP * moved, Slice::default());
    if let excess @ 1.. = pages::excess(usage.dirty, most_free) {
        pressure += pages::purge(excess.min(most), most, Cause::Budget, &mut slice).0;
        usage = page::usage();
    }
    // This may be the last call, and then nothing else would run.
    if freed > 0 && !background::is_running() {
        pages::free_lazily(usage, most, &mut slice);
    }
    pressure
}

/// Tells the policy, if any of this would change it.
fn report(me: &Thread, live: usize, faulted: usize) -> Option<Growth> {
    let (terms, unlent, missed) =
        (RECLAIMER.terms(), me.notes.unlent.take(), me.notes.missed.take());
    let allocated = (faulted > 0 || BUDGET.lent() >= FIRM_LENDABLE / 2).then(|| {
        me.fold();
        pages::allocated()
    });
    let matters = faulted > 0
        || allocated
            .is_some_and(|bytes| bytes.abs_diff(terms.allocated) >= 4 * RECLAIMER.report_bytes())
        || unlent | missed != 0
        || live >= terms.high + HIGH_STEP
        || HEADROOM_PER_LIVE * live < terms.headroom;
    if !matters {
        return None;
    }

    with_policy(|policy| {
        allocated.into_iter().for_each(|bytes| policy.counted(bytes));
        policy.caches_fell_short(missed, unlent);
        policy.resized(live, faulted)
    })
}

/// For a thread that has freed or cached `moved` bytes: shrinks its caches if too much is lent.
/// Says by how much that is.
fn repay(me: &Thread, moved: usize) -> usize {
    let excess = BUDGET.lent().saturating_sub(BUDGET.lendable().max(FIRM_LENDABLE));
    if excess > 0 {
        let bytes = excess.min(CATCH_UP * moved);
        me.magazines.shrink(bytes.saturating_sub(me.slub.shrink_spares(bytes)), usize::MAX);
    }
    excess
}

/// For a thread that has had to fault in `faulted` bytes: gives up what would otherwise add to the
/// peak. Says by how much other threads' caches are in the way.
fn make_room(me: &Thread, Growth { is_new_peak, ceiling }: Growth, faulted: usize) -> usize {
    let usage = page::usage();
    if !is_new_peak && usage.used + usage.dirty <= ceiling + usage.in_huge_pages {
        return 0;
    }
    // Many times as much, since a few cached blocks can keep many free pages from merging.
    let spares = me.slub.shrink_spares(16 * faulted);
    let cached = spares + me.magazines.shrink((16 * faulted).saturating_sub(spares), 256);
    if cached > 0 && (cached < faulted || !is_new_peak) {
        with_policy(|policy| policy.evicted(cached, Cause::Peak));
    }
    if cached < faulted {
        let most_free =
            ceiling.saturating_sub(usage.used).max(LEAST_HEADROOM) + usage.in_huge_pages;
        let bytes = pages::excess(page::usage().dirty, most_free).min(2 * faulted + 4 * MIB);
        pages::purge(bytes, 2 * faulted, Cause::Peak, &mut Slice::default());
    }
    faulted
}

fn watch_growth(me: &Thread, usage: Usage) {
    /// The bytes in use from which a new peak of live bytes is worth looking for. A hint.
    static WATCHED_FROM: Plain<usize> = Plain::zero();
    let next = usage.used + (usage.used / 32).max(REPORT_BYTES);
    if usage.used >= WATCHED_FROM.get().max(MIB) {
        WATCHED_FROM.set(next);
        tell_observer(me);
    } else if next + next / 16 < WATCHED_FROM.get() {
        WATCHED_FROM.set(next);
    }
}
