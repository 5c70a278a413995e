//! Bringing the free pages within the terms.

use super::policy::{Cause, FIRM, Policy, Terms};
use super::slice::{SPLIT_US, Slice};
use super::terms::{RECLAIMER, purge_delay, purged, with_policy};
use crate::budget::BUDGET;
use crate::page::{self, Breaking, Usage};
use crate::settings::{HugePages, PurgeDelay, settings};
use crate::slab::general;
use crate::thread;

/// The least that is asked for at once, and the most time that it takes. A whole huge page takes
/// less.
const PIECE: usize = 512 << 10;
const PURGE_US: u64 = 130;
const MOST_MARGIN: usize = 2 << 20;

/// The bytes of the pages that are in use and in no cache.
pub fn live(usage: Usage) -> usize {
    usage.used.saturating_sub(BUDGET.lent())
}

/// About how many bytes are in live blocks.
pub fn allocated() -> usize {
    thread::totals().live + general::caches().map_or(0, general::live_bytes)
}

/// Whether live blocks fill so much of the resident heap that its huge pages are worth more than
/// the free parts of them.
pub fn is_dense() -> bool {
    let usage = page::usage();
    let resident = (usage.used + usage.dirty).saturating_sub(thread::totals().absent);
    let share = if settings().huge_pages == HugePages::Always { 4 } else { 16 };
    allocated() >= resident - resident / share && purge_delay() == PurgeDelay::Auto
}

/// The most free resident bytes that may stay.
fn most_free(terms: Terms) -> usize {
    let lent = if terms.is_automatic { BUDGET.lent() } else { 0 };
    terms.most_free.saturating_sub(lent).min(page::below_limit())
}

/// The same for a heap that has `free` bytes, which may cost it the leeway.
pub fn most_free_beside(free: usize) -> usize {
    let terms = RECLAIMER.terms();
    if free > most_free(terms) && terms.is_automatic && !terms.has_overflowed() {
        with_policy(Policy::overflowed);
    }
    most_free(RECLAIMER.terms())
}

/// By how much `free` bytes are over `most`, with a margin so that the next free is not over again.
pub fn excess(free: usize, most: usize) -> usize {
    if free > most { free - most + (most / 4).min(MOST_MARGIN) } else { 0 }
}

/// Has `give_up` take about `bytes`: `owed` of them at least, and the rest as far as `slice` goes.
/// Says how many it has taken, and whether that was all that it could.
fn in_pieces(
    give_up: impl Fn(usize) -> usize,
    piece_us: u64,
    bytes: usize,
    owed: usize,
    slice: &mut Slice,
) -> (usize, bool) {
    let mut gone = 0;
    while gone < bytes {
        if gone >= owed && !slice.has_room_for(piece_us) {
            return (gone, false);
        }
        match give_up(owed.saturating_sub(gone).max(PIECE).min(bytes - gone)) {
            0 => break,
            fall => gone += fall,
        }
    }
    (gone, true)
}

/// Returns about `bytes` of free pages to the system, as `in_pieces` does.
pub fn purge(bytes: usize, owed: usize, cause: Cause, slice: &mut Slice) -> (usize, bool) {
    if bytes == 0 {
        return (0, true);
    }
    let whole = |most: usize| page::purge(most, Breaking::Never);
    let (mut gone, mut is_done) = in_pieces(whole, PURGE_US, bytes, owed, slice);
    if is_done && gone < bytes && (cause == Cause::Budget || !is_dense()) {
        let any = |most: usize| match page::purge(most, Breaking::IfNeeded) {
            0 if cause == Cause::Budget => {
                page::release_huge_pages();
                page::purge(most, Breaking::IfNeeded)
            }
            fall => fall,
        };
        let (more, is_all) =
            in_pieces(any, PURGE_US + SPLIT_US, bytes - gone, owed.saturating_sub(gone), slice);
        (gone, is_done) = (gone + more, is_all);
    }
    if gone > 0 {
        purged(gone, cause);
    }
    (gone, is_done)
}

/// If the heap has drained, lets the kernel take the free pages beyond [`FIRM`]: `owed` bytes at
/// least, and more as far as `slice` goes.
pub fn free_lazily(usage: Usage, owed: usize, slice: &mut Slice) {
    // Cached blocks count with the holes around them, which they keep.
    let (terms, most_kept) = (RECLAIMER.terms(), 3 * BUDGET.lent());
    let firm = usage.dirty.saturating_sub(usage.lazy);
    if !terms.is_automatic || firm + most_kept <= FIRM {
        return;
    }
    let allocated = allocated();
    if live(usage) + FIRM > terms.high && allocated > terms.high / 8 {
        return;
    }
    let kept = usage.used.saturating_sub(allocated + thread::totals().absent).min(most_kept);
    let bytes = excess(firm, FIRM.saturating_sub(kept));
    if in_pieces(page::free_lazily, PURGE_US, bytes, owed, slice).1 {
        with_policy(|policy| policy.settled(live(usage)));
    }
}

/// Returns all free pages but `keep` bytes.
pub fn purge_down_to(keep: usize) {
    in_pieces(
        |most| page::purge(most, Breaking::IfNeeded),
        PURGE_US,
        page::usage().dirty.saturating_sub(keep),
        usize::MAX,
        &mut Slice::default(),
    );
}
