//! Returning free pages, and their address space, to the system. The reclaimer says when.

use super::alloc::LARGE;
use super::arena::{Arena, Free};
use super::arenas::{self, Locked, stocked};
use super::huge::HUGE;
use super::list::bin_of;
use super::map::{self, Plane, STEP};
use super::region::{self, MIN_REGION};
use super::run::{Kind, Run};
use crate::os::lock::Lock;
use crate::os::sys::{self, page_size};
use crate::os::{align_down, align_up};
use core::ops::Range;

/// A purge also unmaps a free run of this size that it leaves clean, or a clean end of four times
/// the size.
const UNMAP_FROM: usize = 8 << 20;

/// Locks an arena, with descriptors for one operation if there is memory for them.
fn lock(arena: &'static Lock<Arena>) -> Locked {
    stocked(arena.lock()).unwrap_or_else(|| arena.lock())
}

fn can_carve(arena: &Arena) -> bool {
    arena.spares.get() >= 2
}

/// Discards free pages that the caller holds, a piece at a time, since other threads' calls to
/// `mmap` may have to wait for each.
fn discard(part: Range<usize>) -> bool {
    let piece = align_up(part.len() / 32, HUGE).max(HUGE);
    (align_down(part.start, HUGE)..part.end).step_by(piece).all(|at| {
        let start = at.max(part.start);
        // SAFETY: the pages are free, and the caller's alone.
        unsafe { sys::discard(start, part.end.min(at + piece) - start) }
    })
}

/// Returns about `most` bytes of the dirty pages that were freed longest ago, from one run. Says
/// how many went; 0 if there are none, or the kernel keeps them.
pub fn purge(most: usize) -> usize {
    let age = |run: &Run| (run.payload::<Free>().freed_at.get(), !run.len());
    let oldest = arenas::all().filter_map(|arena| Some((age(arena.peek().oldest()?), arena)));
    let Some((_, arena)) = oldest.min_by_key(|&(age, _)| age) else { return 0 };
    let arena = lock(arena);
    let Some(run) = arena.oldest() else { return 0 };
    let part = if can_carve(&arena) { top_of(run, most) } else { run.range() };
    let dirty = arena.carve(run, part.clone());
    drop(arena);

    let discarded = discard(part.clone());
    // SAFETY: the pages have been carved out of a free run.
    unsafe { map::discard_entries(part.clone()) };
    let arena = arenas::of(run).lock();
    if !discarded {
        // Locked pages cannot be discarded, but they can be unmapped.
        if Plane::Pinned.find(part, true).is_none() && region::may_split(false) {
            return unmap(arena, run, dirty).unwrap_or(0);
        }
        arena.give(run, dirty);
        return 0;
    }
    Plane::Dirty.fill(part.clone(), false);
    arena.returned.add(dirty);
    arena.give(run, 0);
    let (clean, at_least) = match run.payload::<Free>().dirty.get() {
        0 => (run.range(), UNMAP_FROM),
        _ => (part.start..run.end(), 4 * UNMAP_FROM),
    };
    let is_unused = |plane: Plane| plane.find(clean.clone(), true).is_none();
    let is_worth_a_split =
        || clean.len() >= at_least && can_carve(&arena) && region::may_split(false);
    if (clean == run.range() && stands_alone(&arena, run) || is_worth_a_split())
        && is_unused(Plane::Pinned)
        && is_unused(Plane::Dirty)
    {
        arena.carve(run, clean);
        unmap(arena, run, 0);
    }
    dirty
}

/// Whether `run` is free and is a whole mapping for large blocks. `mremap` leaves many such, and
/// they can never merge again, so they are unmapped as soon as they have nothing worth keeping.
fn stands_alone(arena: &Arena, run: &Run) -> bool {
    arena.is_for_large()
        && run.arena.get() == arena.number.get()
        && run.kind() == Kind::Free
        && region::is_whole_mapping(run.range())
}

/// Unmaps the free run that ends or starts in the page of `address` in the arena of `block`, if it
/// stands alone and is clean or too short for a large block.
pub(super) fn unmap_offcut(block: &Run, address: usize) {
    let arena = arenas::of(block).lock();
    let Some(run) = map::get(address).filter(|run| stands_alone(&arena, run)) else { return };
    let is_of_use = run.payload::<Free>().dirty.get() > 0 && run.len() >= LARGE;
    if !is_of_use && Plane::Pinned.find(run.range(), true).is_none() {
        let dirty = arena.carve(run, run.range());
        unmap(arena, run, dirty);
    }
}

/// About `most` bytes at the top of a warm run's dirty pages, since runs are used from below. It
/// takes in the clean pages beside them as far as a page of the map reaches, so that this can go
/// too.
fn top_of(run: &Run, most: usize) -> Range<usize> {
    let first = run.payload::<Free>().first_dirty.get();
    let end = Plane::Dirty.last_end(first..run.end()).unwrap_or(run.end());
    // The kernel frees a huge page at once, but a piece of one only when it is short of memory.
    let step = if most >= HUGE { HUGE } else { page_size() };
    let start = align_down(end.saturating_sub(most.max(1)), step);
    let start = if start <= first { align_down(first, HUGE).max(run.start()) } else { start };
    start..align_up(end, HUGE).min(run.end())
}

/// Unmaps a run that has been carved out with `dirty` bytes, and passes those on if the kernel
/// agrees.
fn unmap(arena: Locked, run: &'static Run, dirty: usize) -> Option<usize> {
    let range = run.range();
    region::disown(range.clone());
    drop(arena);
    // SAFETY: the pages are free, and ours alone.
    let done = unsafe { sys::unmap(range.start, range.len()) };
    let arena = arenas::of(run).lock();
    arena.retire(run);
    if !done {
        region::own(range.clone());
        arena.give_range(range, dirty > 0);
        return None;
    }
    arena.mapped.sub(range.len());
    arena.returned.add(dirty);
    Some(dirty)
}

/// Makes the unused parts of huge pages ordinary free pages, which can age and be purged.
pub fn release_huge_pages() {
    let holding = arenas::all().filter(|arena| arena.peek().huge_left.get() > 0);
    holding.for_each(|arena| arena.lock().release_huge_page());
}

/// Gives up free address space, largest runs first: all of it `at_limit`, and otherwise the clean
/// stretches that are worth a mapping or are one.
pub fn unmap_free(at_limit: bool) {
    let at_least = if at_limit { STEP } else { MIN_REGION };
    let safe_part = |run: &Run, at_least: usize| {
        Plane::Pinned.stretches(run.range(), false).find(|part| part.len() >= at_least)
    };
    for arena in arenas::all().filter(|arena| arena.peek().mapped.get() > 0) {
        loop {
            let arena = lock(arena);
            let splits = |part: &Range<usize>| {
                Plane::Owned.get(part.end)
                    && !Plane::Border.get(part.end)
                    && !Plane::Border.get(part.start)
            };
            let allowed = |run: &'static Run| {
                let at_least = if stands_alone(&arena, run) { STEP } else { at_least };
                let part = safe_part(run, at_least)
                    .filter(|part| part.len() == run.len() || can_carve(&arena))?;
                (region::may_split(at_limit) || !splits(&part)).then_some((run, part))
            };
            let lists = arena.free.iter().skip(usize::from(!at_limit)).flat_map(|bins| {
                bins.occupied
                    .down_to(if arena.is_for_large() { 0 } else { bin_of(at_least / STEP) })
                    .map(|bin| bins.list(bin))
            });
            let Some((run, part)) = lists.into_iter().find_map(|list| list.next_fit(64, allowed))
            else {
                break;
            };
            let dirty = arena.carve(run, part);
            if unmap(arena, run, dirty).is_none() {
                return;
            }
        }
    }
}
