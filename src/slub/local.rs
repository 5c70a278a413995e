//! A thread's slabs: its table of claims, its active slabs and its partial lists.
//!
//! Everything here runs while the thread is marked as inside the allocator. Its signal handlers
//! can still take the fast paths, so a slab is changed only while its claim is closed.

use super::batch::Batches;
use super::claim::{Active, Claim, Front, Word};
use super::count::{Calls, PATHS, Path, Tally};
use super::node;
use super::remote::Thawed;
use super::slab::Slab;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::single_threaded;
use crate::page::{self, Class, List, PerClass, UNIT, meta};

const FIRST_TABLE: usize = 64;
/// Tables grow freely to this many slots, and beyond it only while they are well used.
const FREE_GROWTH: usize = 1024;
const MAX_TABLE: usize = 1 << 20;
/// The partial slabs that any thread may keep, in a process with several threads.
const BASE_PARTIALS: usize = 32;
/// The most empty slabs that a thread keeps. Set by the `lifo` pattern on many threads.
pub(super) const MAX_SPARES: usize = 32;

/// A thread that has taken more small blocks than this is no longer frugal.
const FEW_BLOCKS: usize = 256;

/// Remote frees to scattered slabs wait until there are this many. A locked exchange waits for all
/// earlier cache misses, and so each would pay for its own. Set by `teardown` beside a second
/// thread.
const STRAYS: usize = 32;

zeroed_struct! {
    /// A thread's state for one class.
    pub(super) struct Shelf {
        pub active: Active,
        // Oldest first, so that a slab gathers frees before it is used again.
        pub partial: List,
        pub calls: Calls,
        // Objects taken one at a time from the node, and slabs filled, since the thread started.
        pub shared: Plain<u8>,
        pub filled: Plain<u8>,
        // Refills in a row that brought few objects.
        pub poor: Plain<u8>,
    }
}

zeroed_struct! {
    /// Only its thread writes it; the statistics read it.
    ///
    /// Each claim with a run is for a frozen slab that is either active or on a partial list.
    #[repr(C)]
    pub struct Local {
        pub front: Front,
        // Requests up to this size are looked up directly.
        direct_max: Plain<usize>,
        // How many more objects may come one at a time from the node's slabs.
        pub(super) frugal: Plain<usize>,
        pub(super) partials: Plain<usize>,
        // How many more partial slabs the thread has shown that it uses.
        pub(super) earned_partials: Plain<usize>,
        // Empty slabs of no class, how many may stay, and how many were given up lately.
        pub(super) spare: List,
        pub(super) spares: Plain<usize>,
        pub(super) spare_limit: Plain<usize>,
        pub(super) spares_lost: Plain<usize>,
        // Remote frees that belong to no batch, and how many there are.
        pub(super) strays: [Plain<usize>; STRAYS],
        pub(super) stray_count: Plain<usize>,
        pub(super) paths: [Plain<usize>; PATHS],
        pub(super) batches: Batches,
        first_table: [Claim; FIRST_TABLE],
        shelves: PerClass<Shelf>,
    }
}

impl Local {
    /// Prepares a new or flushed `Local` for a thread.
    pub fn start(&'static self, direct_max: usize, frugal: bool) {
        if self.front.claims().is_empty() {
            self.front.reset(&self.first_table);
            self.shelves.iter().for_each(|shelf| shelf.active.set(None));
        }
        self.direct_max.set(direct_max);
        self.frugal.set(if frugal { FEW_BLOCKS } else { 0 });
    }

    #[inline(always)]
    pub(super) fn shelf(&self, class: Class) -> &Shelf {
        &self.shelves[class.index()]
    }

    #[inline(always)]
    pub fn count(&self, path: Path) {
        self.paths[path as usize].add(1);
    }

    #[inline(always)]
    pub(super) fn count_slow_frees(&self, slab: Slab, frees: usize) {
        self.shelf(slab.class()).calls.frees.add(frees);
        self.paths[Path::FreeSlow as usize].add(frees);
    }

    pub(super) fn id(&self) -> usize {
        self as *const Local as usize
    }

    /// Closes the claim of an owned slab, moves its word to the slab, and counts the fast calls.
    #[inline]
    pub(super) fn close(&self, claim: &Claim, slab: Slab) {
        let word = claim.close();
        let (allocs, frees) = word.calls_since(Word(slab.opened.get()));
        self.paths[Path::AllocFast as usize].add(allocs);
        self.paths[Path::FreeFast as usize].add(frees);
        let calls = &self.shelf(slab.class()).calls;
        calls.allocs.add(allocs);
        calls.frees.add(frees);
        slab.head.set(word.head());
        slab.out.set(word.count() + u16::from(!slab.active.get()));
    }

    /// Opens a closed claim. A slab that is not active has an object in use.
    #[inline]
    pub(super) fn open(&self, claim: &Claim, slab: Slab) {
        let count = slab.out.get() - u16::from(!slab.active.get());
        slab.opened.set(claim.open(slab, slab.head.get(), count).0);
    }

    pub(super) fn set_active(&self, class: Class, claim: Option<&'static Claim>) {
        self.shelf(class).active.set(claim);
        if class.size() <= self.direct_max.get() {
            let direct = self.front.direct.get(class.units()).unwrap_or_default();
            direct.iter().for_each(|active| active.set(claim));
        } else {
            // The boundary may cut this class.
            let served = class.units().take_while(|units| units * UNIT <= self.direct_max.get());
            served.filter_map(|units| self.front.direct.get(units)).for_each(|a| a.set(claim));
        }
    }

    /// Takes a slab with a closed claim out of the table and off its shelf. It stays frozen.
    #[inline]
    pub(super) fn unclaim(&self, claim: &Claim, slab: Slab) {
        claim.run.set(None);
        if slab.active.get() {
            slab.active.set(false);
            self.set_active(slab.class(), None);
        } else {
            self.shelf(slab.class()).partial.remove(slab.0);
            self.partials.sub(1);
        }
    }

    /// Hands a frozen slab without a claim to the node, or to the spares if it is empty.
    pub(super) fn let_go(&self, slab: Slab) {
        if slab.out.get() == 0 || node::unfreeze(slab) == Thawed::Empty {
            self.discard(slab);
        }
    }

    /// Gives up an owned slab whose claim is open.
    pub(super) fn drain(&self, slab: Slab) {
        let claim = self.front.slot(slab.0.start());
        if !slab.active.get() {
            self.count(Path::CpuPartialDrain);
            slab.drained_by.set(self.id());
        }
        self.close(claim, slab);
        self.unclaim(claim, slab);
        self.let_go(slab);
    }

    /// Whether the slot of `slab` is not that of an active slab.
    pub(super) fn can_claim(&self, slab: Slab) -> bool {
        !self.front.slot(slab.0.start()).run.get().is_some_and(|run| Slab(run).active.get())
    }

    /// A closed claim for a frozen slab. A batch in its slot is sent, and a partial slab there goes
    /// to the node.
    #[inline]
    pub(super) fn claim(&self, slab: Slab) -> Option<&'static Claim> {
        let mut claim = self.front.slot(slab.0.start());
        if claim.is_open() {
            claim = self.vacate(slab)?;
        }
        claim.run.set(Some(slab.0));
        Some(claim)
    }

    #[cold]
    fn vacate(&self, slab: Slab) -> Option<&'static Claim> {
        loop {
            let claim = self.front.slot(slab.0.start());
            let Some(resident) = claim.run.get().map(Slab) else {
                self.evict_batch(claim);
                return Some(claim);
            };
            if self.grow_table().is_none() {
                return (!resident.active.get()).then(|| self.drain(resident)).map(|()| claim);
            }
        }
    }

    /// Moves to a table four times as large. The old one stays, closed: an interrupted fast path
    /// may still point into it.
    pub(super) fn grow_table(&self) -> Option<()> {
        let old = self.front.claims();
        let well_used = old.len() < MAX_TABLE && self.partials.get() * 16 >= old.len();
        (old.len() < FREE_GROWTH || well_used).then_some(())?;
        self.front.set_table(meta::slice(old.len() * 4)?);
        for slab in self.batches.slabs() {
            let word = Claim::in_table(old, slab)?.close();
            self.front.slot(slab.0.start()).open(slab, word.head(), word.count());
        }
        for claim in old {
            let Some(slab) = claim.run.get().map(Slab) else { continue };
            self.close(claim, slab);
            claim.run.set(None);
            let moved = self.front.slot(slab.0.start());
            moved.run.set(Some(slab.0));
            self.open(moved, slab);
            if slab.active.get() {
                self.set_active(slab.class(), Some(moved));
            }
        }
        Some(())
    }

    /// Whether the partial lists are longer than the thread may keep. With no other thread to use
    /// the slabs, they never are.
    #[inline]
    pub(super) fn is_overlong(&self) -> bool {
        self.partials.get() > BASE_PARTIALS + self.earned_partials.get() && !single_threaded()
    }

    /// Drains the partial lists to their allowed length, oldest slabs first.
    #[cold]
    pub fn shorten(&self) {
        while self.is_overlong() {
            let oldest = self.shelves.iter().filter_map(|shelf| shelf.partial.front());
            oldest.for_each(|run| self.drain(Slab(run)));
        }
    }

    /// Keeps an empty, frozen slab as a spare, or returns it to the page allocator.
    pub(super) fn discard(&self, slab: Slab) {
        self.count(Path::FreeSlab);
        let run = slab.retire();
        if self.spares.get() < self.spare_limit.get() {
            self.spare.push_front(run);
            self.spares.add(1);
            return;
        }
        page::free(run);
        self.spares_lost.add(1);
        // More than the spares could ever hold: the thread is freeing, not cycling.
        if self.spares_lost.get() > 2 * MAX_SPARES {
            self.spare_limit.set(self.spare_limit.get().saturating_sub(1));
            self.drop_spares();
        }
    }

    fn drop_spares(&self) {
        while self.spares.get() > self.spare_limit.get() {
            self.spares.sub(1);
            self.spare.pop_front().into_iter().for_each(page::free);
        }
    }

    /// Gives up every slab, and forgets the thread's habits.
    pub fn flush(&self) {
        self.spare_limit.set(0);
        self.send_strays();
        self.batches.slabs().for_each(|slab| self.evict_batch(self.front.slot(slab.0.start())));
        for shelf in &self.shelves {
            shelf.shared.set(0);
            shelf.filled.set(0);
            while let Some(run) = shelf.partial.front().or_else(|| shelf.active.get()?.run.get()) {
                self.drain(Slab(run));
            }
        }
        self.drop_spares();
        self.spares_lost.set(0);
        self.earned_partials.set(0);
    }

    /// Adds this thread's counts to `tally`, those still in the claims' words included.
    pub fn add_to(&self, tally: &Tally) {
        tally.paths.iter().zip(&self.paths).for_each(|(sum, own)| sum.add(own.get()));
        for (sum, shelf) in tally.classes.iter().zip(&self.shelves) {
            sum.allocs.add(shelf.calls.allocs.get());
            sum.frees.add(shelf.calls.frees.get());
        }
        self.add_batches_to(tally);
        for claim in self.front.claims().iter().filter(|claim| claim.is_open()) {
            let Some(slab) = claim.run.get().map(Slab) else { continue };
            let (allocs, frees) = claim.word().calls_since(Word(slab.opened.get()));
            tally.paths[Path::AllocFast as usize].add(allocs);
            tally.paths[Path::FreeFast as usize].add(frees);
            tally.classes[slab.class().index()].allocs.add(allocs);
            tally.classes[slab.class().index()].frees.add(frees);
        }
    }

    /// Checks the table against the shelves, and every owned slab; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let (mut partials, mut actives) = (0, 0);
        for class in Class::all() {
            let shelf = self.shelf(class);
            let active = shelf.active.get().and_then(|claim| claim.run.get());
            for slab in shelf.partial.iter().chain(active).map(Slab) {
                let claim = self.front.slot(slab.0.start());
                assert!(claim.is_open() && claim.run.get().is_some_and(|run| run.is(slab.0)));
                assert_eq!(slab.class(), class);
                assert_eq!(slab.active.get(), active.is_some_and(|run| run.is(slab.0)));
                self.close(claim, slab);
                slab.validate();
                self.open(claim, slab);
                *(if slab.active.get() { &mut actives } else { &mut partials }) += 1;
            }
        }
        assert_eq!(partials, self.partials.get());
        for slab in self.batches.slabs() {
            let claim = self.front.slot(slab.0.start());
            assert!(claim.is_open() && claim.is_for(slab) && claim.run.get().is_none());
        }
        let open = self.front.claims().iter().filter(|claim| claim.is_open()).count();
        assert_eq!(partials + actives + self.batches.slabs().count(), open);
        assert_eq!(self.spare.iter().count(), self.spares.get());
    }
}
