//! Returning free pages to the system. The reclaimer says when.

use super::arena::Free;
use super::arenas;
use super::huge::HUGE;
use super::map::{self, Plane};
use super::region;
use super::run::Run;
use super::unmap::{stands_alone, unmap};
use crate::os::sys::{self, page_size};
use crate::os::{align_down, align_up};
use core::ops::Range;

/// A purge also unmaps a free run of this size that it leaves clean, or a clean end of four times
/// the size.
const UNMAP_FROM: usize = 8 << 20;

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
    let arena = arenas::lock_stocked(arena);
    let Some(run) = arena.oldest() else { return 0 };
    let part = if arena.can_carve() { top_of(run, most) } else { run.range() };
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
        || clean.len() >= at_least && arena.can_carve() && region::may_split(false);
    if (clean == run.range() && stands_alone(&arena, run) || is_worth_a_split())
        && is_unused(Plane::Pinned)
        && is_unused(Plane::Dirty)
    {
        arena.carve(run, clean);
        unmap(arena, run, 0);
    }
    dirty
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

/// Makes the unused parts of huge pages ordinary free pages, which can age and be purged.
pub fn release_huge_pages() {
    let holding = arenas::all().filter(|arena| arena.peek().huge_left.get() > 0);
    holding.for_each(|arena| arena.lock().release_huge_page());
}
