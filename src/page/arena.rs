//! One arena's free runs: finding, splitting and merging them. All of it runs under the arena's
//! lock.
//!
//! Free neighbours merge, resident or not; the `Dirty` plane remembers which pages are. A run with
//! any dirty page is *warm*, and is tried before the *cold* ones.

use super::list::{Bins, List, bin_of};
use super::map::{self, Plane, STEP};
use super::run::{Kind, Payload, Run};
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::os::{align_down, align_up};
use core::ops::Range;

zeroed_struct! {
    /// The payload of a free run.
    pub(super) struct Free {
        pub dirty: Plain<usize>,
        // No page below this address is dirty.
        pub first_dirty: Plain<usize>,
        // The value of `NOW` when it last gained a dirty page.
        pub freed_at: Plain<usize>,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Free {}

/// Counts the reclaimer's ticks.
pub(super) static NOW: Plain<usize> = Plain::zero();

zeroed_struct! {
    /// `mapped = used + the free runs + what is left of the huge page + the pages in transit`
    pub(super) struct Arena {
        pub mapped: Plain<usize>,
        pub used: Plain<usize>,
        // The dirty bytes in free runs, and the fewest since the reclaimer last asked.
        pub dirty: Plain<usize>,
        pub low_water: Plain<usize>,
        pub returned: Plain<usize>,
        // What is left of a resident huge page, which only dense requests may take, and its length.
        pub huge: Link<Run>,
        pub huge_left: Plain<usize>,
        // The start of the last region mapped; the next one goes just below it.
        pub frontier: Plain<usize>,
        // As `Run::arena` has it, and the NUMA node. Set when the arena gets its first descriptors.
        pub number: Plain<u8>,
        pub node: Plain<u8>,
        spare: List,
        pub spares: Plain<usize>,
        // The warm runs and the cold ones.
        pub free: [Bins; 2],
    }
}

pub(super) const WARM: usize = 0;
pub(super) const COLD: usize = 1;

/// A place in a free run.
pub(super) type Place = (&'static Run, usize);

/// What is known of a stretch of free pages: the fields of `Free`.
#[derive(Clone, Copy)]
struct State {
    dirty: usize,
    first_dirty: usize,
    freed_at: usize,
}

impl Arena {
    /// Whether it serves large blocks. Its free runs never lie across two of the kernel's mappings,
    /// since `mremap` moves only what is one.
    #[inline]
    pub fn is_for_large(&self) -> bool {
        self.number.get().is_multiple_of(2)
    }

    /// Whether it has descriptors for both ends of a run that is cut.
    pub fn can_carve(&self) -> bool {
        self.spares.get() >= 2
    }

    #[inline]
    pub fn descriptor(&self) -> &'static Run {
        self.spares.sub(1);
        self.spare.pop_front().expect("descriptors were stocked")
    }

    #[inline]
    pub fn retire(&self, run: &'static Run) {
        run.describe(0, 0, Kind::Free, 0);
        self.spare.push_front(run);
        self.spares.add(1);
    }

    #[inline]
    fn bins(&self, dirty: usize) -> &Bins {
        &self.free[if dirty > 0 { WARM } else { COLD }]
    }

    #[inline]
    fn mark_ends(run: &Run, entry: Option<&'static Run>) {
        map::set_one(run.start(), entry);
        map::set_one(run.end() - STEP, entry);
    }

    /// Lists `range` as a free run that merges with no neighbour.
    #[inline]
    fn link(&self, run: &'static Run, range: Range<usize>, state: State) {
        run.describe(range.start, range.len(), Kind::Free, self.node.get().into());
        let free = run.payload::<Free>();
        free.dirty.set(state.dirty);
        free.first_dirty.set(if state.dirty > 0 { state.first_dirty.max(range.start) } else { !0 });
        free.freed_at.set(state.freed_at);
        self.bins(state.dirty).insert(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, Some(run));
        self.dirty.add(state.dirty);
    }

    #[inline]
    fn unlink(&self, run: &'static Run) -> State {
        let free = run.payload::<Free>();
        let dirty = free.dirty.get();
        self.bins(dirty).remove(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, None);
        self.dirty.sub(dirty);
        State { dirty, first_dirty: free.first_dirty.get(), freed_at: free.freed_at.get() }
    }

    /// This arena's free run in the page of `address`, if that may join the pages across `edge`.
    #[inline]
    pub fn neighbour(&self, address: usize, edge: usize) -> Option<&'static Run> {
        let run = map::get(address)?;
        let is_ours = run.arena.get() == self.number.get() && run.kind() == Kind::Free;
        (is_ours && !(self.is_for_large() && Plane::Border.get(edge))).then_some(run)
    }

    /// Frees the pages of `run`, which has no entry in the map, and merges them with their
    /// neighbours. `dirty` of its bytes are marked as dirty. Afterwards `run` is the merged run.
    pub fn give(&self, run: &'static Run, dirty: usize) {
        let mut range = run.range();
        let (first_dirty, freed_at) = if dirty > 0 { (range.start, NOW.get()) } else { (!0, 0) };
        let mut state = State { dirty, first_dirty, freed_at };
        for (address, edge) in [(range.start - STEP, range.start), (range.end, range.end)] {
            if let Some(neighbour) = self.neighbour(address, edge) {
                let its = self.unlink(neighbour);
                range = range.start.min(neighbour.start())..range.end.max(neighbour.end());
                state.dirty += its.dirty;
                state.first_dirty = state.first_dirty.min(its.first_dirty);
                state.freed_at = state.freed_at.max(its.freed_at);
                self.retire(neighbour);
            }
        }
        self.link(run, range, state);
    }

    /// As `give`, for pages that have no descriptor and are all dirty or all clean. Needs a spare
    /// one.
    pub fn give_range(&self, range: Range<usize>, is_dirty: bool) -> &'static Run {
        let run = self.descriptor();
        run.describe(range.start, range.len(), Kind::Free, 0);
        Plane::Dirty.fill(range.clone(), is_dirty);
        self.give(run, if is_dirty { range.len() } else { 0 });
        run
    }

    /// Cuts the free `run` down to `part`, which is then the caller's, and says how many of its
    /// bytes are dirty. Needs a spare descriptor for each end that is cut off.
    pub fn carve(&self, run: &'static Run, part: Range<usize>) -> usize {
        let (whole, state) = (run.range(), self.unlink(run));
        let count = |range: Range<usize>| match state.dirty {
            0 => 0,
            dirty if dirty == whole.len() => range.len(),
            _ => Plane::Dirty.count(range.start.max(state.first_dirty)..range.end),
        };
        let (below, above) = (whole.start..part.start, part.end..whole.end);
        let inside = count(part.clone());
        let before = match below.len() <= above.len() {
            true => count(below.clone()),
            false => state.dirty - inside - count(above.clone()),
        };
        for (rest, dirty) in [(below, before), (above, state.dirty - before - inside)] {
            if !rest.is_empty() {
                self.link(self.descriptor(), rest, State { dirty, ..state });
            }
        }
        self.low_water.set(self.low_water.get().min(self.dirty.get()));
        run.describe(part.start, part.len(), Kind::Free, self.node.get().into());
        inside
    }

    /// Whether `find_resident` may succeed. Needs no lock.
    #[inline]
    pub fn may_have_resident(&self, len: usize) -> bool {
        self.dirty.get() >= len && self.free[WARM].occupied.first_from(bin_of(len / STEP)).is_some()
    }

    /// A good fit whose pages are all dirty.
    pub fn find_resident(&self, len: usize, align: usize) -> Option<Place> {
        self.free[WARM].search(bin_of(len / STEP), |run| {
            let free = run.payload::<Free>();
            let fit = |from: usize| Some(align_up(from, align)).filter(|at| at + len <= run.end());
            if free.dirty.get() < len {
                return None;
            }
            if free.dirty.get() == run.len() {
                return Some((run, fit(run.start())?));
            }
            let mut from = Plane::Dirty.find(free.first_dirty.get()..run.end(), true)?;
            free.first_dirty.set(from);
            for _ in 0..8 {
                let start = fit(from)?;
                let Some(clean) = Plane::Dirty.find(start..start + len, false) else {
                    return Some((run, start));
                };
                from = Plane::Dirty.find(clean..run.end(), true)?;
            }
            None
        })
    }

    /// A good fit among the warm or the cold runs, starting at the dirty pages if there are any.
    pub fn find(&self, heat: usize, len: usize, align: usize) -> Option<Place> {
        self.free[heat].search(bin_of(len / STEP), |run| Self::place_in(run, len, align))
    }

    pub fn place_in(run: &'static Run, len: usize, align: usize) -> Option<Place> {
        let lowest = align_up(run.start(), align);
        let highest = align_down(run.end().checked_sub(len)?, align);
        let dirty = Plane::Dirty.find(run.payload::<Free>().first_dirty.get()..run.end(), true);
        let wanted = align_down(dirty.unwrap_or(0), align);
        (lowest <= highest).then(|| (run, wanted.clamp(lowest, highest)))
    }

    /// Of the warm runs that are last in their bins, the one that was freed longest ago, and of
    /// those the largest. Without the lock, it is a hint.
    pub fn oldest(&self) -> Option<&'static Run> {
        let warm = &self.free[WARM];
        let last = warm.occupied.down_to(0).filter_map(|bin| warm.list(bin).back());
        last.min_by_key(|run| run.payload::<Free>().freed_at.get())
    }

    /// Makes what is left of the huge page an ordinary free run.
    pub fn release_huge_page(&self) {
        if let Some(rest) = self.huge.get() {
            self.huge.set(None);
            self.give(rest, self.huge_left.take());
        }
    }

    /// Checks every free run and the sums; panics on a fault. No page may be in transit.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let (mut free, mut dirty) = (self.huge_left.get(), 0);
        for (heat, bins) in self.free.iter().enumerate() {
            for (bin, run) in bins.iter() {
                let (range, own) = (run.range(), run.payload::<Free>());
                assert_eq!((run.kind(), run.arena.get()), (Kind::Free, self.number.get()));
                assert_eq!(bin, bin_of(run.len() / STEP));
                assert_eq!(bins.occupied.first_from(bin), Some(bin));
                assert_eq!(own.dirty.get(), Plane::Dirty.count(range.clone()));
                assert_eq!(heat == WARM, own.dirty.get() > 0);
                let first = Plane::Dirty.find(range.clone(), true);
                assert!(own.first_dirty.get() <= first.unwrap_or(usize::MAX));
                assert_eq!(Plane::Owned.count(range), run.len());
                let borders = Plane::Border.count(run.start() + STEP..run.end());
                assert!(borders == 0 || !self.is_for_large());
                for end in [run.start(), run.end() - STEP] {
                    assert!(map::get(end).is_some_and(|entry| entry.is(run)));
                }
                assert!(self.neighbour(run.end(), run.end()).is_none(), "unmerged neighbours");
                (free, dirty) = (free + run.len(), dirty + own.dirty.get());
            }
        }
        assert_eq!((free + self.used.get(), dirty), (self.mapped.get(), self.dirty.get()));
    }
}
