//! Huge pages under runs that are about to be filled.
//!
//! Slabs and spans are cut from one resident frame after another. A large block gets the clean
//! frames inside it, and the one in which it ends. What is left of the latest frame waits in the
//! arena for the next such run, so that no block that stays untouched lies in it.

use super::arena::{Arena, Pages};
use super::arenas::{self, LARGE, Locked, stocked};
use super::filling;
use super::huge::{self, HUGE};
use super::map::Plane;
use super::run::{Kind, Run};
use crate::os::sys::{self, Advice};
use crate::os::{align_down, align_up};
use crate::settings::{HugePages, LIVE, PurgeDelay};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// There are none with less memory in use. The last, partly used one costs 1 MiB on average. Set by
/// the real programs of the benchmark.
const HUGE_FROM: usize = 8 << 20;

/// Slabs and spans that are cut from frames are a multiple of this, and aligned to it.
pub const DENSE_STEP: usize = 64 << 10;

/// The live blocks with advice of their own, each of which takes two of the kernel's mappings.
/// Relaxed: it guards no data.
static ADVISED: AtomicUsize = AtomicUsize::new(0);
const MOST_ADVISED: usize = 256;

pub fn are_wanted() -> bool {
    arenas::used_lately() >= HUGE_FROM
        && arenas::below_limit() >= HUGE
        && LIVE.delay() != PurgeDelay::After(0)
        && huge::is_worth_trying()
}

/// Makes `rest`, which has been carved out and is resident, what is left of the latest frame.
fn keep_rest(arena: &Arena, rest: &'static Run) {
    Plane::Dirty.fill(rest.range(), true);
    arena.release_huge_page();
    arena.huge.set(Some(rest));
    arena.huge_left.set(rest.len());
}

/// Faults in the frame at `start` in the free `run`. Gives the arena, with that to cut from.
pub fn add(arena: Locked, run: &'static Run, start: usize) -> Option<Locked> {
    let dirty = arena.carve(run, start..start + HUGE);
    drop(arena);
    // SAFETY: the pages are free, and now ours alone.
    let is_resident = unsafe { huge::back(run.range()) };
    let arena = arenas::of(run).lock();
    if !is_resident {
        arena.give(run, Pages::dirty(dirty));
        return None;
    }
    keep_rest(&arena, run);
    stocked(arena).filter(|arena| can_cut(arena, LARGE))
}

/// Whether what is left of the latest frame has `len` bytes at a multiple of [`DENSE_STEP`].
#[inline]
pub fn can_cut(arena: &Arena, len: usize) -> bool {
    align_down(arena.huge_left.get(), DENSE_STEP) >= len
}

/// Takes those bytes. Needs two spare descriptors.
pub fn cut(arena: &Arena, len: usize, kind: Kind, node: usize) -> &'static Run {
    let rest = arena.huge.get().expect("some is left");
    let gap = rest.start()..align_up(rest.start(), DENSE_STEP);
    let left = rest.len() - gap.len() - len;
    let run = if left == 0 { rest } else { arena.descriptor() };
    rest.describe(gap.end + len, left, Kind::Free, node);
    run.describe(gap.end, len, kind, node);
    arena.huge.set((left > 0).then_some(rest));
    arena.huge_left.set(left);
    arena.used.add(len);
    if !gap.is_empty() {
        arena.give_range(gap, true);
    }
    run
}

fn whole_frames(range: Range<usize>) -> Range<usize> {
    align_up(range.start, HUGE)..align_down(range.end, HUGE)
}

/// Backs the clean end of a new block, which is in no arena for large ones, with huge pages.
///
/// # Safety
/// The caller holds `block`, and has put nothing in it.
pub unsafe fn back(block: &'static Run) {
    let clean_from = Plane::Dirty.last_end(block.range(), None).unwrap_or(block.start());
    let beyond = block.end()..align_up(block.end(), HUGE);
    let carve_rest = || {
        let arena = stocked(arenas::of(block).lock())?;
        let next = arena.neighbour(beyond.start, beyond.start)?;
        let is_clean = next.end() >= beyond.end && Plane::Dirty.count(beyond.clone()) == 0;
        is_clean.then(|| (next, arena.carve(next, beyond.clone())))
    };
    let ends_in_clean_frame = !beyond.is_empty() && clean_from <= beyond.end - HUGE;
    let rest = if ends_in_clean_frame { carve_rest() } else { None };
    let mut frames =
        whole_frames(clean_from..if rest.is_some() { beyond.end } else { block.end() });
    if frames.len() > HUGE {
        let one_more = |count: usize| (count < MOST_ADVISED).then_some(count + 1);
        match ADVISED.fetch_update(Relaxed, Relaxed, one_more) {
            Ok(_) => block.is_advised.set(true),
            Err(_) => frames.start = frames.end - HUGE,
        }
    }
    // SAFETY: the caller's promise, and the rest has been carved out.
    let is_backed = !frames.is_empty() && unsafe { huge::back(frames) };
    if let Some((rest, dirty)) = rest {
        let arena = arenas::of(rest).lock();
        if is_backed { keep_rest(&arena, rest) } else { arena.give(rest, Pages::dirty(dirty)) }
    }
}

/// Asks for huge pages in a new mapping of one block, if the program is likely to fill that.
pub fn back_if_filled(mapping: &Run) {
    let is_filled = filling::is_filled(mapping.len()) && huge::is_worth_trying();
    if is_filled || huge::mode() == HugePages::Always {
        filling::spend(mapping.len());
        sys::advise(mapping.start(), mapping.len(), Advice::Huge);
    }
}

/// Withdraws any advice of a block's own, before pages of it are freed.
#[inline]
pub fn withdraw(block: &Run) {
    if block.is_advised.get() {
        block.is_advised.set(false);
        huge::withdraw(whole_frames(block.range()));
        ADVISED.fetch_sub(1, Relaxed);
    }
}
