//! One arena's free runs: finding, splitting and merging them. All of it runs under the arena's
//! lock.
//!
//! Free neighbours merge, resident or not; the `Dirty` plane remembers which pages are. A run with
//! dirty pages is *warm*, or *lazy* if the kernel may take them all. Both are tried before the
//! *cold* ones.

use super::list::{Bins, List, bin_of};
use super::map::{self, Plane, STEP};
use super::run::{Kind, Payload, Run};
use crate::os::lock::hints;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::os::{align_down, align_up};
use core::ops::Range;

zeroed_struct! {
    /// The payload of a free run.
    pub(super) struct Free {
        pub dirty: Plain<usize>,
        lazy: Plain<usize>,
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
        // The bytes in free runs that have a bit in the planes of these names.
        pub lazy: Plain<usize>,
        pub refused: Plain<usize>,
        // What is left of a resident huge page, which only dense requests may take, and its length.
        pub huge: Link<Run>,
        pub huge_left: Plain<usize>,
        // The start of the last region mapped, below which the next one goes; 0 after an unmapping.
        pub frontier: Plain<usize>,
        // As `Run::arena` has it, and the NUMA node. Set when the arena gets its first descriptors.
        pub number: Plain<u8>,
        pub node: Plain<u8>,
        spare: List,
        pub spares: Plain<usize>,
        // The warm runs, the cold ones and the lazy ones.
        pub free: [Bins; 3],
    }
}

const WARM: usize = 0;
pub(super) const COLD: usize = 1;
const LAZY: usize = 2;

/// How many bytes of some free pages are dirty, and how many of those are lazy.
#[derive(Clone, Copy, Default)]
pub(super) struct Pages {
    pub dirty: usize,
    pub lazy: usize,
}

impl Pages {
    pub fn dirty(dirty: usize) -> Pages {
        Pages { dirty, lazy: 0 }
    }
}

hints!(pub(super) Hints of Arena);

/// The page allocator's byte counts.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub mapped: usize,
    pub used: usize,
    /// Free, and perhaps resident.
    pub dirty: usize,
    /// The part of that which is left of huge pages that are being filled.
    pub in_huge_pages: usize,
    /// The part that the kernel may take.
    pub lazy: usize,
    /// Free and not dirty, but resident, since the kernel has refused to discard it.
    pub refused: usize,
    pub returned: usize,
}

impl Hints<'_> {
    /// `sum` with this arena's counts added. They may be torn, so it wraps.
    #[inline]
    pub fn add_to(self, sum: Usage) -> Usage {
        let arena = self.0;
        Usage {
            mapped: sum.mapped.wrapping_add(arena.mapped.get()),
            used: sum.used.wrapping_add(arena.used.get()),
            dirty: sum.dirty.wrapping_add(arena.dirty.get()).wrapping_add(arena.huge_left.get()),
            in_huge_pages: sum.in_huge_pages.wrapping_add(arena.huge_left.get()),
            lazy: sum.lazy.wrapping_add(arena.lazy.get()),
            refused: sum.refused.wrapping_add(arena.refused.get()),
            returned: sum.returned.wrapping_add(arena.returned.get()),
        }
    }

    pub fn usage(self) -> Usage {
        self.add_to(Usage::default())
    }

    /// Whether it is on `node`, is not the arena `own`, and may have `len` resident bytes in a row.
    #[inline]
    pub fn may_lend(self, own: u8, node: usize, len: usize) -> bool {
        self.0.number.get() != own
            && usize::from(self.0.node.get()) == node
            && self.0.may_have_resident(len)
    }

    /// The key that `Arena::oldest` gives.
    pub fn age(self, accept: impl Fn(&Run) -> bool) -> Option<(usize, usize)> {
        Some(self.0.oldest(accept)?.0)
    }
}

/// A place in a free run.
pub(super) type Place = (&'static Run, usize);

/// What is known of a stretch of free pages: the fields of `Free`.
#[derive(Clone, Copy)]
struct State {
    dirty: usize,
    lazy: usize,
    first_dirty: usize,
    freed_at: usize,
}

impl State {
    #[inline]
    fn heat(self) -> usize {
        match self.dirty {
            0 => COLD,
            dirty if dirty == self.lazy => LAZY,
            _ => WARM,
        }
    }
}

impl Free {
    #[inline]
    fn state(&self) -> State {
        State {
            dirty: self.dirty.get(),
            lazy: self.lazy.get(),
            first_dirty: self.first_dirty.get(),
            freed_at: self.freed_at.get(),
        }
    }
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
        free.lazy.set(state.lazy);
        free.first_dirty.set(if state.dirty > 0 { state.first_dirty.max(range.start) } else { !0 });
        free.freed_at.set(state.freed_at);
        self.free[state.heat()].insert(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, Some(run));
        self.dirty.add(state.dirty);
        self.lazy.add(state.lazy);
    }

    #[inline]
    fn unlink(&self, run: &'static Run) -> State {
        let state = run.payload::<Free>().state();
        self.free[state.heat()].remove(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, None);
        self.dirty.sub(state.dirty);
        self.lazy.sub(state.lazy);
        state
    }

    /// This arena's free run in the page of `address`, if that may join the pages across `edge`.
    #[inline]
    pub fn neighbour(&self, address: usize, edge: usize) -> Option<&'static Run> {
        let run = map::get(address)?;
        let is_ours = run.arena.get() == self.number.get() && run.kind() == Kind::Free;
        (is_ours && !(self.is_for_large() && Plane::Border.get(edge))).then_some(run)
    }

    /// Frees the pages of `run`, which has no entry in the map, and merges them with their
    /// neighbours. The planes agree with `pages`. Afterwards `run` is the merged run.
    pub fn give(&self, run: &'static Run, Pages { dirty, lazy }: Pages) {
        let mut range = run.range();
        let (first_dirty, freed_at) = if dirty > 0 { (range.start, NOW.get()) } else { (!0, 0) };
        let mut state = State { dirty, lazy, first_dirty, freed_at };
        for (address, edge) in [(range.start - STEP, range.start), (range.end, range.end)] {
            if let Some(neighbour) = self.neighbour(address, edge) {
                let its = self.unlink(neighbour);
                range = range.start.min(neighbour.start())..range.end.max(neighbour.end());
                state.dirty += its.dirty;
                state.lazy += its.lazy;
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
        self.give(run, Pages::dirty(if is_dirty { range.len() } else { 0 }));
        run
    }

    /// Cuts the free `run` down to `part`, which is then the caller's, and says how many of its
    /// bytes are dirty; those that were lazy or refused now are just that. Needs a spare descriptor
    /// for each end that is cut off.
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
        let [lazy_below, lazy_above] =
            if state.lazy == 0 { [0; 2] } else { Self::split_lazy(state.lazy, &whole, &part) };
        for (rest, dirty, lazy) in
            [(below, before, lazy_below), (above, state.dirty - before - inside, lazy_above)]
        {
            if !rest.is_empty() {
                self.link(self.descriptor(), rest, State { dirty, lazy, ..state });
            }
        }
        self.low_water.set(self.low_water.get().min(self.dirty.get()));
        run.describe(part.start, part.len(), Kind::Free, self.node.get().into());
        inside + if self.refused.get() > 0 { self.take_refused(part) } else { 0 }
    }

    /// Makes no page of `part` lazy, and says how many of the `lazy` bytes of `whole` are below it
    /// and above it.
    #[inline(never)]
    fn split_lazy(lazy: usize, whole: &Range<usize>, part: &Range<usize>) -> [usize; 2] {
        let (below, above) = (whole.start..part.start, part.end..whole.end);
        let outside = lazy - Plane::Lazy.count(part.clone());
        Plane::Lazy.fill(part.clone(), false);
        let before = match below.len() <= above.len() {
            true => Plane::Lazy.count(below),
            false => outside - Plane::Lazy.count(above),
        };
        [before, outside - before]
    }

    /// Makes the refused pages of `part` dirty, and says how many bytes they are.
    #[cold]
    fn take_refused(&self, part: Range<usize>) -> usize {
        let bytes = Plane::Refused.count(part.clone());
        Plane::Refused
            .stretches(part.clone(), true)
            .for_each(|pages| Plane::Dirty.fill(pages, true));
        Plane::Refused.fill(part, false);
        self.refused.sub(bytes);
        bytes
    }

    /// The bins of the runs that have dirty pages.
    #[inline]
    fn resident(&self) -> impl Iterator<Item = &Bins> {
        let lazy = (self.lazy.get() > 0).then_some(&self.free[LAZY]);
        core::iter::once(&self.free[WARM]).chain(lazy)
    }

    /// Whether `find_resident` may succeed.
    #[inline]
    fn may_have_resident(&self, len: usize) -> bool {
        self.dirty.get() >= len
            && self.resident().any(|bins| bins.occupied.first_from(bin_of(len / STEP)).is_some())
    }

    /// A good fit whose pages are all dirty.
    pub fn find_resident(&self, len: usize, align: usize) -> Option<Place> {
        let place = |run: &'static Run| {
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
        };
        self.resident().find_map(|bins| bins.search(bin_of(len / STEP), place))
    }

    /// A good fit, among the cold runs last, starting at the dirty pages if there are any.
    pub fn find(&self, len: usize, align: usize) -> Option<Place> {
        let search =
            |bins: &Bins| bins.search(bin_of(len / STEP), |run| Self::place_in(run, len, align));
        self.resident().chain([&self.free[COLD]]).find_map(search)
    }

    pub fn place_in(run: &'static Run, len: usize, align: usize) -> Option<Place> {
        let lowest = align_up(run.start(), align);
        let highest = align_down(run.end().checked_sub(len)?, align);
        let dirty = Plane::Dirty.find(run.payload::<Free>().first_dirty.get()..run.end(), true);
        let wanted = align_down(dirty.unwrap_or(0), align);
        (lowest <= highest).then(|| (run, wanted.clamp(lowest, highest)))
    }

    /// Of the runs with dirty pages that are last in their bins and that `accept` takes, the one
    /// that was freed longest ago, and of those the largest. It comes after a key that is least for
    /// that one. Without the lock, it is a hint.
    pub fn oldest(&self, accept: impl Fn(&Run) -> bool) -> Option<((usize, usize), &'static Run)> {
        let lists = self.resident().flat_map(|bins| bins.lists_down_to(0));
        let keyed = |run: &'static Run| ((run.payload::<Free>().freed_at.get(), !run.len()), run);
        lists
            .filter_map(List::back)
            .filter(|run| accept(run))
            .map(keyed)
            .min_by_key(|&(key, _)| key)
    }

    pub fn largest_warm(&self) -> Option<&'static Run> {
        self.free[WARM].list(self.free[WARM].occupied.down_to(0).next()?).back()
    }

    /// Makes what is left of the huge page an ordinary free run.
    pub fn release_huge_page(&self) {
        if let Some(rest) = self.huge.get() {
            self.huge.set(None);
            self.give(rest, Pages::dirty(self.huge_left.take()));
        }
    }

    /// Checks every free run and the sums; panics on a fault. No page may be in transit.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let (mut free, mut dirty, mut lazy, mut refused) = (self.huge_left.get(), 0, 0, 0);
        for (heat, bins) in self.free.iter().enumerate() {
            for (bin, run) in bins.iter() {
                let (range, own) = (run.range(), run.payload::<Free>());
                assert_eq!((run.kind(), run.arena.get()), (Kind::Free, self.number.get()));
                assert_eq!(bin, bin_of(run.len() / STEP));
                assert_eq!(bins.occupied.first_from(bin), Some(bin));
                assert_eq!(own.dirty.get(), Plane::Dirty.count(range.clone()));
                assert_eq!(heat, own.state().heat());
                assert_eq!(own.lazy.get(), Plane::Lazy.count(range.clone()));
                (lazy, refused) =
                    (lazy + own.lazy.get(), refused + Plane::Refused.count(range.clone()));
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
        assert_eq!((lazy, refused), (self.lazy.get(), self.refused.get()));
    }
}
