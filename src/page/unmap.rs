//! Returning free address space to the system.

use super::arena::{Arena, COLD, Free};
use super::arenas::{self, LARGE, Locked};
use super::huge;
use super::map::{self, Plane, STEP};
use super::region::{self, MIN_REGION};
use super::run::{Kind, Run};
use crate::os::sys;
use core::ops::Range;

/// Whether `run` is free and is a whole mapping for large blocks. `mremap` leaves many such, and
/// they can never merge again, so they are unmapped as soon as they have nothing worth keeping.
pub(super) fn stands_alone(arena: &Arena, run: &Run) -> bool {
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

/// Forgets pages that are about to leave `arena`, and unlocks it.
pub(super) fn leave(arena: Locked, range: Range<usize>) {
    region::disown(range);
    // The kernel then chooses the next region's place, and fills the gaps. Otherwise the heap would
    // creep through the address space, and the map would grow for ever.
    arena.frontier.set(0);
}

/// Unmaps a run that has been carved out with `dirty` bytes, and says whether the kernel has
/// agreed. If not, they count as refused.
pub(super) fn unmap(arena: Locked, run: &'static Run, dirty: usize) -> bool {
    let range = run.range();
    leave(arena, range.clone());
    if dirty > 0 {
        huge::break_up(range.clone());
    }
    // SAFETY: the pages are free, and ours alone.
    let done = unsafe { sys::unmap(range.start, range.len()) };
    let arena = arenas::of(run).lock();
    arena.retire(run);
    if !done {
        region::own(range.clone());
        if dirty > 0 {
            Plane::Refused.fill(range.clone(), true);
            arena.refused.add(range.len());
        }
        arena.give_range(range, false);
        return false;
    }
    arena.mapped.sub(range.len());
    arena.returned.add(dirty);
    true
}

/// Gives up free address space, largest runs first: all of it `at_limit`, and otherwise the clean
/// stretches that are worth a mapping or are one.
pub fn unmap_free(at_limit: bool) {
    let at_least = if at_limit { STEP } else { MIN_REGION };
    let safe_part = |run: &Run, at_least: usize| {
        Plane::Pinned.stretches(run.range(), false).find(|part| part.len() >= at_least)
    };
    for arena in arenas::all().filter(|arena| arena.peek().usage().mapped > 0) {
        loop {
            let arena = arenas::lock_stocked(arena);
            let splits = |part: &Range<usize>| {
                Plane::Owned.get(part.end)
                    && !Plane::Border.get(part.end)
                    && !Plane::Border.get(part.start)
            };
            let allowed = |run: &'static Run| {
                let at_least = if region::is_whole_mapping(run.range()) { STEP } else { at_least };
                let part = safe_part(run, at_least)
                    .filter(|part| part.len() == run.len() || arena.can_carve())?;
                (region::may_split(at_limit) || !splits(&part)).then_some((run, part))
            };
            let lists = (if at_limit { &arena.free[..] } else { &arena.free[COLD..=COLD] })
                .iter()
                .flat_map(|bins| bins.lists_down_to(0));
            let Some((run, part)) = lists.into_iter().find_map(|list| list.next_fit(64, allowed))
            else {
                break;
            };
            let dirty = arena.carve(run, part);
            if !unmap(arena, run, dirty) {
                return;
            }
        }
    }
}
