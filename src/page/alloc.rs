//! Allocating and freeing runs.

use super::arena::{Arena, Pages, Place};
use super::arenas::{self, LARGE, Locked, admit, dismiss, stocked};
use super::filling;
use super::frames::{self, DENSE_STEP};
use super::huge::HUGE;
use super::map::{self, Plane, STEP};
use super::region::{self, Wanted};
use super::run::{Kind, Run};
use super::{contents, erased};
use crate::os::align_up;
use crate::os::notes::notes;
use crate::os::sys::{self, Advice, page_size};
use crate::settings::modes::{self, HARDENED};
use core::ops::Range;

/// No request is larger, so sums of sizes and alignments cannot overflow.
pub const MAX_REQUEST: usize = 1 << 47;
/// Among blocks of up to this size, nine pages in ten or more hold the start of one. It takes in a
/// page with a header, as SQLite allocates them.
pub const DENSE_MAX: usize = 4608;
/// What is asked of the page allocator.
#[derive(Clone, Copy)]
pub struct Order {
    /// In bytes, at most [`MAX_REQUEST`]; rounded up to pages.
    pub len: usize,
    /// A power of two, at most [`MAX_REQUEST`].
    pub align: usize,
    pub kind: Kind,
    pub node: usize,
    /// The holder is about to write to every page, so they may be faulted in together.
    pub dense: bool,
}

/// The part of the map that leads to a run in use.
#[inline]
fn entries(run: &Run) -> Range<usize> {
    run.start()..if run.kind().is_divided() { run.end() } else { run.start() + STEP }
}

/// Allocates a run, with a payload of zeroes.
pub fn alloc(order: Order) -> Option<&'static Run> {
    let (len, align) = (align_up(order.len.max(1), page_size()), order.align.max(page_size()));
    let dense = order.dense && len.is_multiple_of(DENSE_STEP) && align <= DENSE_STEP && len < LARGE;
    let order = Order { len, align, dense, ..order };
    if !admit(len) {
        return None;
    }
    let Some((run, fresh)) = find_pages(order) else {
        dismiss(len);
        return None;
    };
    // A slab's objects are checked one by one.
    if order.kind != Kind::Slub {
        erased::check_taken(run.range());
    }
    run.clear();
    map::set(entries(run), Some(run));
    notes().taken.add(len);
    notes().faulted.add(fresh);
    if dense && fresh > len / 2 && !Plane::Dirty.get(run.end() - STEP) {
        sys::advise(run.start(), len, Advice::Populate);
    }
    Some(run)
}

/// Takes the best pages for `order`, and says how many bytes of them were not resident before.
fn find_pages(order: Order) -> Option<(&'static Run, usize)> {
    let Order { len, align, kind, node, dense } = order;
    let large = kind.is_block() && len >= LARGE;
    let take = |arena: &Arena, (run, start): Place| {
        let fresh = len - arena.carve(run, start..start + len);
        run.describe(start, len, kind, node);
        arena.used.add(len);
        Some((run, fresh))
    };

    // Resident pages: the thread's own arena's, then a few others'.
    let arena = arenas::lock_own(node, large)?;
    if let Some(place) = arena.find_resident(len, align) {
        return take(&arena, place);
    }
    if dense && frames::can_cut(&arena, len) {
        return Some((frames::cut(&arena, len, kind, node), len));
    }
    let own = arena.number.get();
    drop(arena);
    let borrowed = arenas::search_nearby(own, |other| {
        if !other.peek().may_lend(own, node, len) {
            return None;
        }
        let other = stocked(other.lock())?;
        take(&other, other.find_resident(len, align)?)
    });
    if borrowed.is_some() {
        return borrowed;
    }
    if dense
        && frames::are_wanted()
        && let Some((arena, (run, start))) = find_or_grow(node, false, HUGE, HUGE)
        && let Some(arena) = frames::add(arena, run, start)
    {
        return Some((frames::cut(&arena, len, kind, node), len));
    }
    if large && filling::is_filled(len) && frames::are_wanted() {
        filling::spend(len);
        // The block may then go on where the last one has ended.
        arenas::lock_own(node, false)?.release_huge_page();
        let (arena, place) = find_or_grow(node, false, len, align)?;
        let (run, fresh) = take(&arena, place)?;
        drop(arena);
        // SAFETY: the run is new.
        unsafe { frames::back(run) };
        return Some((run, fresh));
    }
    let (arena, place) = find_or_grow(node, large, len, align)?;
    take(&arena, place)
}

/// A place among the arena's free runs, or else in a new region.
fn find_or_grow(node: usize, large: bool, len: usize, align: usize) -> Option<(Locked, Place)> {
    let arena = arenas::lock_own(node, large)?;
    if let Some(place) = arena.find(len, align) {
        return Some((arena, place));
    }
    let (mapped, frontier) = (arena.mapped.get(), arena.frontier.get());
    // Set aside now, since other threads may use up the spare ones meanwhile.
    let descriptors = [(); 3].map(|()| arena.descriptor());
    drop(arena);
    let bytes = len + (align - page_size());
    let region = region::grow(Wanted { bytes, mapped, frontier, node, for_large: large });
    let arena = arenas::of(descriptors[0]).lock();
    descriptors.into_iter().for_each(|run| arena.retire(run));
    let region = region?;
    arena.frontier.set(region.start);
    arena.mapped.add(region.len());
    let place = Arena::place_in(arena.give_range(region, false), len, align)?;
    Some((arena, place))
}

/// Frees a run.
///
/// # Safety
/// The caller holds `run`, which came from [`alloc`], and nothing uses it or its memory again.
pub unsafe fn free(run: &'static Run) {
    let len = run.len();
    // Single blocks and slabs have been erased by now.
    if modes::any(HARDENED) && !matches!(run.kind(), Kind::Block | Kind::Slub) {
        // SAFETY: the caller's promise.
        unsafe { contents::clear_reused(run.range()) };
    }
    frames::withdraw(run);
    map::set(entries(run), None);
    Plane::Dirty.fill(run.range(), true);
    let arena = arenas::of(run).lock();
    arena.used.sub(len);
    arena.give(run, Pages::dirty(len));
    drop(arena);
    dismiss(len);
    notes().freed.add(len);
}
