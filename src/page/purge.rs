//! Returning free pages to the system. The reclaimer says when.

use super::arena::{Free, Pages, Usage};
use super::arenas::{self, Locked};
use super::huge::{self, HUGE};
use super::map::{self, Plane};
use super::run::Run;
use super::unmap::{stands_alone, unmap};
use super::{erased, region};
use crate::os::discard::{self, discard_around};
use crate::os::lock::Peek;
use crate::os::sys::page_size;
use crate::os::{align_down, align_up};
use core::ops::Range;

/// A purge also unmaps a free run of this size that it leaves clean, or a clean end of four times
/// the size.
const UNMAP_FROM: usize = 8 << 20;

/// `range` in pieces, since other threads' calls to `mmap` may have to wait for each.
fn pieces(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let piece = align_up(range.len() / 32, HUGE).max(HUGE);
    let starts = (align_down(range.start, HUGE)..range.end).step_by(piece);
    starts.map(move |at| at.max(range.start)..range.end.min(at + piece))
}

/// Whether a purge may take a part of a huge page. The rest then stays in small pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Breaking {
    Never,
    /// Once nothing else is left.
    IfNeeded,
}

/// Purges about `most` bytes of the dirty pages that were freed longest ago, from one run. Says by
/// how much the dirty bytes have fallen; 0 if there are none that it may take.
pub fn purge(most: usize, breaking: Breaking) -> usize {
    match purge_within(most, |run| huge::without_breaking(run.range())) {
        0 if breaking == Breaking::IfNeeded => purge_within(most, Run::range),
        fall => fall,
    }
}

/// The same for the part of a run that is `within`.
fn purge_within(most: usize, within: fn(&Run) -> Range<usize>) -> usize {
    let has_any = |run: &Run| {
        let Range { start, end } = within(run);
        start < end
            && Plane::Dirty
                .find(start.max(run.payload::<Free>().first_dirty.get())..end, true)
                .is_some()
    };
    let oldest = arenas::all().filter_map(|arena| Some((arena.peek().age(has_any)?, arena)));
    let Some((_, arena)) = oldest.min_by_key(|&(age, _)| age) else { return 0 };
    let arena = arenas::lock_stocked(arena);
    let Some((_, run)) = arena.oldest(has_any) else { return 0 };
    let part = if arena.can_carve() { top_of(run, within(run), most) } else { run.range() };
    let before = arena.dirty.get();
    let dirty = arena.carve(run, part);
    let fall = before - arena.dirty.get();
    drop(arena);
    purge_carved(run, dirty);
    fall
}

/// Returns the pages of a run that has been carved out with `dirty` bytes, and puts it back.
fn purge_carved(run: &'static Run, dirty: usize) {
    let part = run.range();
    erased::before_purge(part.clone());
    huge::break_up(part.clone());
    // SAFETY: the pages are free, and ours alone.
    let rest = pieces(part.clone()).find(|piece| !unsafe { discard::discard(piece.clone()) });
    // Locked pages cannot be discarded, but they can be unmapped.
    if rest.is_some()
        && Plane::Pinned.find(part.clone(), true).is_none()
        && region::may_split(false)
    {
        unmap(arenas::of(run).lock(), run, dirty);
        return;
    }
    let mut refused = 0;
    let mut keep = |pages: Range<usize>| {
        for pages in Plane::Dirty.stretches(pages, true) {
            refused += pages.len();
            Plane::Refused.fill(pages, true);
        }
    };
    // SAFETY: as above, and free pages have no entries.
    unsafe {
        if let Some(rest) = rest {
            discard_around(rest.start..part.end, &mut keep);
        }
        map::discard_entries(part.clone());
    }
    Plane::Dirty.fill(part.clone(), false);
    let arena = arenas::of(run).lock();
    arena.returned.add(dirty - refused);
    arena.refused.add(refused);
    arena.give(run, Pages::default());
    unmap_if_large(arena, run, part.start);
}

/// Unmaps the free `run`, or its end from `purged` on, if that is clean and worth it.
fn unmap_if_large(arena: Locked, run: &'static Run, purged: usize) {
    let (clean, at_least) = match run.payload::<Free>().dirty.get() {
        0 => (run.range(), UNMAP_FROM),
        _ => (purged..run.end(), 4 * UNMAP_FROM),
    };
    let is_unused = |plane: Plane| plane.find(clean.clone(), true).is_none();
    let is_worth_a_split =
        || clean.len() >= at_least && arena.can_carve() && region::may_split(false);
    if (clean == run.range() && stands_alone(&arena, run) || is_worth_a_split())
        && is_unused(Plane::Pinned)
        && is_unused(Plane::Dirty)
    {
        let refused = arena.carve(run, clean);
        unmap(arena, run, refused);
    }
}

/// About `most` bytes at the top of a warm run's dirty pages, since runs are used from below. It
/// takes in the clean pages beside them as far as a page of the map reaches, so that this can go
/// too.
fn top_of(run: &Run, within: Range<usize>, most: usize) -> Range<usize> {
    let first = run.payload::<Free>().first_dirty.get().max(within.start);
    let end = Plane::Dirty.last_end(first..within.end, None).unwrap_or(within.end);
    // The kernel frees a huge page at once, but a piece of one only when it is short of memory.
    let start = end.saturating_sub(most.max(1)).max(within.start);
    let start = align_down(start, if huge::is_in_huge_page(start) { HUGE } else { page_size() });
    let start = if start <= first { align_down(first, HUGE).max(within.start) } else { start };
    start..align_up(end, HUGE).min(within.end)
}

/// Lets the kernel take about `most` bytes of dirty pages when it needs them, from one run. Says
/// how many more it may now take, or has; 0 if there were none to offer.
pub fn free_lazily(most: usize) -> usize {
    let firm = |usage: Usage| usage.dirty.saturating_sub(usage.lazy + usage.in_huge_pages);
    let Some(arena) = arenas::all().max_by_key(|arena| firm(arena.peek().usage())) else {
        return 0;
    };
    let arena = arenas::lock_stocked(arena);
    let Some(run) = arena.largest_warm() else { return 0 };
    let part = if arena.can_carve() { top_not_lazy(run, most) } else { run.range() };
    let before = firm(arena.hints().usage());
    let dirty = arena.carve(run, part.clone());
    let fall = before - firm(arena.hints().usage());
    drop(arena);
    erased::check_free(part.clone());
    // SAFETY: the pages are free, and ours alone.
    if !pieces(part.clone()).all(|piece| unsafe { discard::free_lazily(piece) }) {
        purge_carved(run, dirty);
        return fall;
    }
    Plane::Dirty.stretches(part, true).for_each(|pages| Plane::Lazy.fill(pages, true));
    arenas::of(run).lock().give(run, Pages { dirty, lazy: dirty });
    fall
}

/// About `most` bytes from the highest page of a warm run that is dirty and not lazy. Advice about
/// a part of a huge page would split it, so whole ones come first.
fn top_not_lazy(run: &Run, most: usize) -> Range<usize> {
    let whole = align_up(run.start(), HUGE)..align_down(run.end(), HUGE);
    let top = |within: Range<usize>| {
        let end = align_up(Plane::Dirty.last_end(within.clone(), Some(Plane::Lazy))?, HUGE);
        Some(end.saturating_sub(align_up(most, HUGE)).max(within.start)..end.min(within.end))
    };
    top(whole).or_else(|| top(run.range())).unwrap_or(run.range())
}

/// Counts the pages that the kernel has refused as dirty again, since the program may have unlocked
/// them. `pass` is as for `List::visit_back`.
pub fn retry_refused(pass: u32) {
    for arena in arenas::all() {
        while arena.peek().usage().refused > 0 {
            let arena = arena.lock();
            let lists = arena.free.iter().flat_map(|bins| bins.lists_down_to(0));
            let Some(run) = lists.into_iter().find_map(|list| list.visit_back(pass)) else {
                break;
            };
            if Plane::Refused.find(run.range(), true).is_some() {
                let dirty = arena.carve(run, run.range());
                arena.give(run, Pages::dirty(dirty));
            }
        }
    }
}

/// Makes the unused parts of huge pages ordinary free pages, which can age and be purged.
pub fn release_huge_pages() {
    let holding = arenas::all().filter(|arena| arena.peek().usage().in_huge_pages > 0);
    holding.for_each(|arena| arena.lock().release_huge_page());
}
