//! The free runs: finding, splitting and merging them. Runs under the page allocator's lock.
//!
//! Free neighbours on one node always merge, resident or not; the `Dirty` plane remembers which
//! pages are. A run with any dirty page is *warm*, and is tried before the *cold* ones.

use super::list::{Bins, List, bin_of};
use super::map::{self, Plane, STEP, Stock};
use super::retention::Retention;
use super::run::Payload;
use super::{Kind, MAX_NODES, Run, meta};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{align_down, align_up};
use core::ops::Range;

zeroed_struct! {
    /// The payload of a free run.
    pub(super) struct Free {
        pub dirty: Plain<usize>,
        // No page below this address is dirty.
        pub first_dirty: Plain<usize>,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Free {}

zeroed_struct! {
    /// `mapped = used + the lengths of the free runs`, and `dirty` of the latter may be resident.
    #[repr(C)]
    pub(super) struct Arena {
        pub mapped: Plain<usize>,
        pub used: Plain<usize>,
        pub dirty: Plain<usize>,
        pub returned: Plain<usize>,
        // Stretches of owned address space, and live runs that `mremap` gave a mapping of their
        // own. Together they bound our share of the kernel's 65,000 mappings.
        pub islands: Plain<usize>,
        pub remapped: Plain<usize>,
        // The start of the last region mapped; the next one goes just below it.
        pub frontier: Plain<usize>,
        pub retention: Retention,
        spare: List,
        spares: Plain<usize>,
        // For each node, the warm runs and the cold ones.
        pub free: [[Bins; 2]; MAX_NODES],
        pub stock: Stock,
    }
}

pub(super) const WARM: usize = 0;
pub(super) const COLD: usize = 1;

/// A place in a free run.
pub(super) type Place = (&'static Run, usize);

impl Arena {
    /// Makes sure of the descriptors that one operation can need, so that it cannot fail halfway.
    pub fn stock_descriptors(&self) -> Option<()> {
        while self.spares.get() < 6 {
            meta::slice::<Run>(8)?.iter().for_each(|run| self.retire(run));
        }
        Some(())
    }

    pub fn spares(&self) -> usize {
        self.spares.get()
    }

    pub fn descriptor(&self) -> &'static Run {
        self.spares.sub(1);
        self.spare.pop_front().expect("descriptors were stocked")
    }

    pub fn retire(&self, run: &'static Run) {
        run.describe(0, 0, Kind::Free, 0);
        self.spare.push_front(run);
        self.spares.add(1);
    }

    fn bins(&self, run: &Run) -> &Bins {
        &self.free[run.node()][if run.payload::<Free>().dirty.get() > 0 { WARM } else { COLD }]
    }

    fn mark_ends(run: &Run, entry: Option<&'static Run>) {
        map::set_one(run.start(), entry);
        map::set_one(run.end() - STEP, entry);
    }

    /// Lists `range` as a free run that has no free neighbour.
    fn link(&self, range: Range<usize>, node: usize, dirty: usize, first_dirty: usize) {
        if range.is_empty() {
            return;
        }
        let run = self.descriptor();
        run.describe(range.start, range.len(), Kind::Free, node);
        let free = run.payload::<Free>();
        free.dirty.set(dirty);
        free.first_dirty.set(if dirty > 0 { first_dirty.max(range.start) } else { usize::MAX });
        self.bins(run).insert(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, Some(run));
        self.dirty.add(dirty);
    }

    /// Forgets a free run, and returns its range, its dirty bytes and its `first_dirty`.
    fn unlink(&self, run: &'static Run) -> (Range<usize>, usize, usize) {
        let free = run.payload::<Free>();
        let parts = (run.start()..run.end(), free.dirty.get(), free.first_dirty.get());
        self.bins(run).remove(bin_of(run.len() / STEP), run);
        Self::mark_ends(run, None);
        self.dirty.sub(parts.1);
        self.retire(run);
        parts
    }

    /// The free run of `node` that starts or ends in the page of `address`.
    pub fn free_run_at(&self, address: usize, node: usize) -> Option<&'static Run> {
        // The plane comes first: the reserve's descriptors can vanish at any time.
        let run = Plane::Owned.get(address).then(|| map::get(address))??;
        (run.kind() == Kind::Free && run.node() == node).then_some(run)
    }

    /// Adds owned pages, all dirty or all clean, and merges them with their neighbours.
    /// Needs one spare descriptor.
    pub fn give(&self, mut range: Range<usize>, node: usize, is_dirty: bool) {
        if range.is_empty() {
            return;
        }
        Plane::Dirty.fill(range.clone(), is_dirty);
        let (mut dirty, mut first) = if is_dirty { (range.len(), range.start) } else { (0, !0) };
        for edge in [range.start - STEP, range.end] {
            if let Some(neighbour) = self.free_run_at(edge, node) {
                let (its_range, its_dirty, its_first) = self.unlink(neighbour);
                range = range.start.min(its_range.start)..range.end.max(its_range.end);
                (dirty, first) = (dirty + its_dirty, first.min(its_first));
            }
        }
        self.link(range, node, dirty, first);
    }

    /// Takes `part` out of the free `run`, and returns how many of its bytes are dirty.
    /// Needs one spare descriptor.
    pub fn carve(&self, run: &'static Run, part: Range<usize>) -> usize {
        let node = run.node();
        let (whole, dirty, first) = self.unlink(run);
        let count = |range: Range<usize>| match dirty {
            0 => 0,
            _ if dirty == whole.len() => range.len(),
            _ => Plane::Dirty.count(range.start.max(first)..range.end),
        };
        let (before, inside) = (count(whole.start..part.start), count(part.clone()));
        self.link(whole.start..part.start, node, before, first);
        self.link(part.end..whole.end, node, dirty - before - inside, first);
        inside
    }

    /// A good fit whose pages are all dirty.
    pub fn find_resident(&self, node: usize, len: usize, align: usize) -> Option<Place> {
        self.free[node][WARM].search(bin_of(len / STEP), |run| {
            let free = run.payload::<Free>();
            if free.dirty.get() < len {
                return None;
            }
            let mut from = Plane::Dirty.find(free.first_dirty.get()..run.end(), true)?;
            free.first_dirty.set(from);
            for _ in 0..8 {
                let start = Some(align_up(from, align)).filter(|start| start + len <= run.end())?;
                let Some(clean) = Plane::Dirty.find(start..start + len, false) else {
                    return Some((run, start));
                };
                from = Plane::Dirty.find(clean..run.end(), true)?;
            }
            None
        })
    }

    /// A good fit among the warm or the cold runs, starting at the dirty pages if there are any.
    pub fn find(&self, node: usize, heat: usize, len: usize, align: usize) -> Option<Place> {
        self.free[node][heat].search(bin_of(len / STEP), |run| {
            let lowest = align_up(run.start(), align);
            let highest = align_down(run.end().checked_sub(len)?, align);
            let dirty = Plane::Dirty.find(run.payload::<Free>().first_dirty.get()..run.end(), true);
            let wanted = align_down(dirty.unwrap_or(0), align);
            (lowest <= highest).then(|| (run, wanted.clamp(lowest, highest)))
        })
    }

    /// Checks every free run and the sums; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let (mut free, mut dirty) = (0, 0);
        for (node, heats) in self.free.iter().enumerate() {
            for (heat, bins) in heats.iter().enumerate() {
                for (bin, run) in bins.iter() {
                    let (range, own) = (run.start()..run.end(), run.payload::<Free>());
                    assert_eq!((run.kind(), run.node()), (Kind::Free, node));
                    assert_eq!(bin, bin_of(run.len() / STEP));
                    assert_eq!(bins.occupied.first_from(bin), Some(bin));
                    assert_eq!(own.dirty.get(), Plane::Dirty.count(range.clone()));
                    assert_eq!(heat == WARM, own.dirty.get() > 0);
                    let first = Plane::Dirty.find(range.clone(), true);
                    assert!(own.first_dirty.get() <= first.unwrap_or(usize::MAX));
                    assert_eq!(Plane::Owned.count(range), run.len());
                    for end in [run.start(), run.end() - STEP] {
                        assert!(map::get(end).is_some_and(|entry| entry.is(run)));
                    }
                    assert!(self.free_run_at(run.end(), node).is_none(), "unmerged neighbours");
                    (free, dirty) = (free + run.len(), dirty + own.dirty.get());
                }
            }
        }
        assert_eq!((free + self.used.get(), dirty), (self.mapped.get(), self.dirty.get()));
    }
}
