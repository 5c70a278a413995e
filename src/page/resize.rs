//! Changing the length of a block without copying it.

use super::arenas::{self, LARGE, Locked, admit, dismiss, stocked};
use super::map::{self, Plane, STEP, SpareNodes};
use super::run::Run;
use super::{frames, region, unmap};
use crate::os::notes::notes;
use crate::os::sys::{self, page_size};
use crate::os::{align_down, align_up};

/// Makes a block `len` bytes long without copying; it may move if `may_move`. False if that is not
/// possible, or if copying to resident pages is the better way.
pub fn resize(run: &'static Run, len: usize, may_move: bool) -> bool {
    let len = align_up(len.max(1), page_size());
    let more = len.saturating_sub(run.len());
    if len == run.len() {
        return true;
    }
    frames::withdraw(run);
    let Some(arena) = stocked(arenas::of(run).lock()) else { return false };
    if more == 0 {
        let tail = run.start() + len..run.end();
        run.describe(run.start(), len, run.kind(), run.node());
        arena.used.sub(tail.len());
        dismiss(tail.len());
        notes().freed.add(tail.len());
        arena.give_range(tail, true);
        return true;
    }
    if !admit(more) {
        return false;
    }
    let Some(fresh) = grow(arena, run, len, may_move) else {
        dismiss(more);
        return false;
    };
    notes().taken.add(more);
    notes().faulted.add(fresh);
    true
}

/// Says how many of the added bytes are not resident.
fn grow(arena: Locked, run: &'static Run, len: usize, may_move: bool) -> Option<usize> {
    let added = run.end()..run.start() + len;
    let next = arena.neighbour(added.start, added.start).filter(|next| next.len() >= added.len());
    // A block that becomes large takes its fresh pages from an arena for large blocks.
    let belongs =
        || arena.is_for_large() || len < LARGE || Plane::Dirty.find(added.clone(), false).is_none();
    if let Some(next) = next.filter(|_| belongs()) {
        let fresh = added.len() - arena.carve(next, added.clone());
        arena.retire(next);
        arena.used.add(added.len());
        run.describe(run.start(), len, run.kind(), run.node());
        return Some(fresh);
    }
    let can_move = may_move
        && arena.is_for_large()
        && run.len() >= LARGE
        && region::may_split(false)
        && Plane::Pinned.find(run.range(), true).is_none();
    if !can_move || arena.find_resident(len, page_size()).is_some() {
        return None;
    }
    remap(arena, run, len).then_some(added.len())
}

/// Grows a block to `len` by moving its pages, with free room behind it for more growth.
fn remap(arena: Locked, run: &'static Run, len: usize) -> bool {
    let (old, room) = (run.range(), arena.descriptor());
    map::set_one(old.start, None);
    unmap::leave(arena, old.clone());

    let roomy = len + align_down(len.min(1 << 30), page_size());
    let mut spare = SpareNodes::new(roomy);
    // SAFETY: the caller holds the block, and learns its new address from the descriptor.
    let attempt = |size| unsafe { sys::remap(old.start, old.len(), size) }.map(|at| at..at + size);
    let moved = spare.as_ref().and_then(|_| attempt(roomy).or_else(|| attempt(len)));
    let new = moved.clone().unwrap_or(old.clone());
    map::prepare(new.clone(), spare.as_mut()).expect("nodes were stocked");
    region::own(new.clone());
    let len = len.min(new.len());
    run.describe(new.start, len, run.kind(), run.node());
    map::set(new.start..new.start + STEP, Some(run));

    let arena = arenas::of(run).lock();
    arena.retire(room);
    arena.mapped.add(new.len() - old.len());
    arena.used.add(len - old.len());
    if new.len() > len {
        arena.give_range(new.start + len..new.end, false);
    }
    drop(arena);
    region::provide_metadata(new.len() - old.len());
    if new.start != old.start {
        unmap::unmap_offcut(run, old.start - STEP);
        unmap::unmap_offcut(run, old.end);
    }
    moved.is_some()
}
