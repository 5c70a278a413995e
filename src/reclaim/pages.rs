//! Bringing the free pages within the terms.

use super::policy::{Cause, FIRM, Policy, Terms};
use super::slice::{PIECE_US, Slice};
use super::terms::{RECLAIMER, purged, with_policy};
use crate::budget::BUDGET;
use crate::page::{self, Usage};
use crate::slab::general;
use crate::thread;

const MIB: usize = 1 << 20;
/// A huge page, which goes back best as a whole, and what that may take if it is small ones.
const FRAME: usize = 2 * MIB;
const FRAME_US: u64 = 280;
const SMALL_PIECE: usize = 256 << 10;

/// The bytes of the pages that are in use and in no cache.
pub fn live(usage: Usage) -> usize {
    usage.used.saturating_sub(BUDGET.lent())
}

/// About how many bytes are in live blocks.
pub fn allocated() -> usize {
    thread::totals().live + general::caches().map_or(0, general::live_bytes)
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
    if free > most { free - most + (most / 4).min(FRAME) } else { 0 }
}

/// Has `give_up` take about `bytes`: `owed` of them at least, and the rest as far as `slice` goes.
/// Says how many it has taken, and whether that was all that it could.
fn in_pieces(
    give_up: fn(usize) -> usize,
    bytes: usize,
    owed: usize,
    slice: &mut Slice,
) -> (usize, bool) {
    // A part of a huge page is only taken where there is little to do, or the runs are short.
    let (mut gone, mut are_runs_long) = (0, bytes >= FRAME);
    while gone < bytes {
        let piece = match owed.min(bytes).saturating_sub(gone) {
            owed @ FRAME.. => owed,
            0 if !slice.has_room_for(PIECE_US) => return (gone, false),
            0 if bytes >= FRAME && slice.has_room_for(FRAME_US) => FRAME,
            0 if are_runs_long => return (gone, false),
            1.. if bytes >= FRAME => FRAME,
            _ => (bytes - gone).min(owed.max(SMALL_PIECE)),
        };
        match give_up(piece) {
            0 => break,
            fall => (gone, are_runs_long) = (gone + fall, are_runs_long && fall >= SMALL_PIECE),
        }
    }
    (gone, true)
}

/// Returns about `bytes` of free pages to the system, as `in_pieces` does.
pub fn purge(bytes: usize, owed: usize, cause: Cause, slice: &mut Slice) -> (usize, bool) {
    let purge_for_budget = |most: usize| match page::purge(most) {
        0 => {
            page::release_huge_pages();
            page::purge(most)
        }
        fall => fall,
    };
    let give_up = if cause == Cause::Budget { purge_for_budget } else { page::purge };
    let (gone, is_done) = in_pieces(give_up, bytes, owed, slice);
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
    if in_pieces(page::free_lazily, bytes, owed, slice).1 {
        with_policy(|policy| policy.settled(live(usage)));
    }
}

/// Returns all free pages but `keep` bytes.
pub fn purge_down_to(keep: usize) {
    in_pieces(
        page::purge,
        page::usage().dirty.saturating_sub(keep),
        usize::MAX,
        &mut Slice::default(),
    );
}
