//! A thread's slabs: its table of claims, its active slabs and its partial lists.
//!
//! Everything here runs while the thread is marked as inside the allocator. Its signal handlers
//! can still take the fast paths, so a slab is changed only while its claim is closed.

use super::claim::{Actives, Claim, FastPaths, TABLE_SLACK};
use super::count::{Calls, PATHS, Path, Tally};
use super::loose::Loose;
use super::node;
use super::pending::Pending;
use super::remote::{Freed, Thawed};
use super::slab::{SLAB_BYTES, Slab};
use super::word::Word;
use crate::block::{Class, PerClass, UNIT};
use crate::budget::Allowance;
use crate::os::notes::notes;
use crate::os::plain::{Link, Plain};
use crate::page::{self, List, meta};

const FIRST_TABLE: usize = 64;
/// Tables grow freely to this many slots, and beyond it only while they are well used.
const FREE_GROWTH: usize = 1024;
const MAX_TABLE: usize = 1 << 20;
/// Two slabs must have wanted one slot this often before a table grows, so that a thread with few calls
/// keeps its first. Set by the `quiet` life.
const CLASHES: usize = 8;

/// A new thread takes up to this many objects from slabs that it shares with others.
pub(super) const SHARED_IN_ALL: usize = 256;

/// The partial list for slabs that another thread filled, and the one for the thread's own.
pub(super) const FOREIGN: usize = 0;
pub(super) const OWN: usize = 1;

/// A thread's state for one class.
#[repr(C)]
pub(super) struct ClassSlabs {
    active: Actives<1>,
    // Oldest first, so that a slab gathers frees before it is used again.
    pub partial: [List; 2],
    pub calls: Calls,
    // The claim that `active` led to, while a reclaimer has it shut.
    pub shut: Link<Claim>,
    // The bytes of the active slab that are counted against the budget.
    pub charged: Plain<u32>,
    // Objects taken one at a time from the node, and slabs filled, since the last flush.
    pub shared: Plain<u8>,
    pub filled: Plain<u8>,
    // Refills in a row that brought few objects.
    pub poor: Plain<u8>,
}

/// One thread at a time writes it; the statistics read it.
///
/// Each claim with a run is for a frozen slab that is either active or on a partial list.
#[repr(C)]
pub struct Local {
    pub fast: FastPaths,
    // Requests up to this size are looked up directly.
    direct_max: Plain<usize>,
    // Objects taken one at a time from the node's slabs, of all classes.
    pub(super) shared: Plain<usize>,
    // Since the table last grew.
    clashes: Plain<usize>,
    // The slabs on the `FOREIGN` lists, and on the `OWN` ones.
    pub(super) partials: [Plain<usize>; 2],
    // Empty slabs of no class.
    pub(super) spare: List,
    pub(super) spare_allowance: Allowance,
    pub(super) active_allowance: Allowance,
    // The bytes that the thread has allocated less those that it has freed, which wraps. The
    // fast paths on a slab count once its `out` has been brought up to date.
    pub(super) live: Plain<usize>,
    pub(super) paths: [Plain<usize>; PATHS],
    pub(super) pending: Pending,
    first_table: [Claim; FIRST_TABLE + TABLE_SLACK],
    pub(super) classes: PerClass<ClassSlabs>,
}

impl ClassSlabs {
    #[inline]
    pub fn active(&self) -> Option<&'static Claim> {
        self.active.get(0)
    }

    pub fn active_slab(&self) -> Option<Slab> {
        self.active()?.run.get().map(Slab)
    }

    #[inline(always)]
    pub fn pop(&self) -> Option<usize> {
        self.active.pop(0).ok()
    }
}

impl Local {
    /// Makes zeroes into a `Local`, which until then is none.
    pub fn start(&'static self, direct_max: usize) {
        self.fast.reset(&self.first_table);
        self.classes.iter().for_each(|slabs| slabs.active.set(0, None));
        self.direct_max.set(direct_max);
    }

    #[inline(always)]
    pub(super) fn class(&self, class: Class) -> &ClassSlabs {
        &self.classes[class.index()]
    }

    #[inline(always)]
    pub fn count(&self, path: Path) {
        self.paths[path as usize].add(1);
    }

    /// How often `path` has been taken, but for the calls that only open claims have counted so
    /// far.
    #[inline(always)]
    pub fn counted(&self, path: Path) -> usize {
        self.paths[path as usize].get()
    }

    #[inline(always)]
    pub(super) fn count_slow_free(&self, slab: Slab) {
        self.count_free(slab.class(), slab.class().size());
        self.count(Path::FreeSlow);
    }

    /// Counts an allocation of `size` bytes, those of `class`, that a cache above this one has served.
    #[inline(always)]
    pub fn count_alloc(&self, class: Class, size: usize) {
        self.class(class).calls.allocs.add(1);
        self.live.add(size);
    }

    /// The same for a free.
    #[inline(always)]
    pub fn count_free(&self, class: Class, size: usize) {
        self.class(class).calls.frees.add(1);
        self.live.sub(size);
    }

    #[inline]
    pub fn live_bytes(&self) -> usize {
        self.live.get()
    }

    /// Brings `out` of an owned slab up to date with `word`, that of its claim.
    #[inline]
    pub(super) fn recount(&self, slab: Slab, word: Word) {
        let out = word.count() + u16::from(!slab.may_be_empty.get());
        let more = usize::from(out).wrapping_sub(slab.out.get().into());
        self.live.add(more.wrapping_mul(slab.class().size()));
        slab.out.set(out);
    }

    /// Makes `live_bytes` exact for the slabs that the thread owns.
    pub fn recount_all(&self) {
        for slabs in &self.classes {
            for slab in
                slabs.partial.iter().flat_map(List::iter).map(Slab).chain(slabs.active_slab())
            {
                self.recount(slab, self.fast.slot(slab.0.start()).word());
            }
        }
    }

    /// Tells this thread from others, as a hint.
    #[inline(always)]
    pub(super) fn id(&self) -> u32 {
        (self as *const Local as usize >> 6) as u32 | 1 << 31
    }

    /// The fast frees on a claim are its first count, plus its allocations, less its last count.
    /// Opening adds the first of these, and closing the rest.
    #[inline(always)]
    fn count_fast(
        paths: &[Plain<usize>; PATHS],
        calls: &Calls,
        claim: &Claim,
        allocs: usize,
        frees: usize,
    ) {
        let path = if claim.run.address() != 0 { Path::FreeFast } else { Path::FreeSlow };
        paths[Path::AllocFast as usize].add(allocs);
        paths[path as usize].add(frees);
        calls.allocs.add(allocs);
        calls.frees.add(frees);
    }

    #[inline]
    pub(super) fn close_claim(&self, claim: &Claim) -> Word {
        let word = claim.close();
        let frees = word.calls().wrapping_sub(word.count().into());
        Self::count_fast(&self.paths, &self.class(claim.class()).calls, claim, word.calls(), frees);
        notes().calls_left.sub(2 * word.calls());
        word
    }

    #[inline]
    pub(super) fn open_claim(&self, claim: &Claim, slab: Slab, head: u16, count: u16) {
        Self::count_fast(&self.paths, &self.class(slab.class()).calls, claim, 0, count.into());
        claim.open(slab, head, count);
    }

    /// Closes the claim of an owned slab, and moves its word to the slab.
    #[inline]
    pub(super) fn close(&self, claim: &Claim, slab: Slab) {
        let word = self.close_claim(claim);
        slab.head.set(word.head());
        self.recount(slab, word);
    }

    /// Opens the closed claim of an owned slab, which has an object in use unless it may be empty.
    #[inline]
    pub(super) fn open(&self, claim: &Claim, slab: Slab) {
        let count = slab.out.get() - u16::from(!slab.may_be_empty.get());
        self.open_claim(claim, slab, slab.head.get(), count);
    }

    pub(super) fn set_active(&self, class: Class, claim: Option<&'static Claim>) {
        self.class(class).active.set(0, claim);
        // The boundary may cut this class.
        let served = class.units().take_while(|units| units * UNIT <= self.direct_max.get());
        served.for_each(|units| self.fast.direct.set(units, claim));
    }

    /// Takes a slab with a closed claim out of the table, and off its list. It stays frozen.
    #[inline]
    pub(super) fn unclaim(&self, claim: &Claim, slab: Slab) {
        claim.run.set(None);
        if slab.active.get() {
            slab.active.set(false);
            slab.may_be_empty.set(false);
            self.set_active(slab.class(), None);
        } else {
            let list = usize::from(slab.list.get()) % 2;
            self.class(slab.class()).partial[list].remove(slab.0);
            self.partials[list].sub(1);
        }
    }

    /// Hands a frozen slab without a claim to the node, or discards it if it is empty.
    pub(super) fn let_go(&self, slab: Slab) {
        if slab.out.get() == 0 || node::unfreeze(slab) == Thawed::Empty {
            self.discard_slab(slab);
        }
    }

    /// Gives up an owned slab, active or partial.
    pub(super) fn deactivate_slab(&self, slab: Slab) {
        let claim = self.fast.slot(slab.0.start());
        if !slab.active.get() {
            self.count(Path::CpuPartialDrain);
        }
        self.close(claim, slab);
        self.unclaim(claim, slab);
        self.let_go(slab);
    }

    /// Whether the slot of `slab` is not that of an active slab.
    pub(super) fn can_claim(&self, slab: Slab) -> bool {
        !self.fast.slot(slab.0.start()).run.get().is_some_and(|run| Slab(run).active.get())
    }

    /// A closed claim for a frozen slab. A batch in its slot is sent, and a partial slab there goes
    /// to the node.
    #[inline]
    pub(super) fn claim(&self, slab: Slab) -> Option<&'static Claim> {
        let mut claim = self.fast.slot(slab.0.start());
        if claim.is_open() {
            claim = self.vacate(slab)?;
        }
        claim.run.set(Some(slab.0));
        Some(claim)
    }

    #[cold]
    fn vacate(&self, slab: Slab) -> Option<&'static Claim> {
        loop {
            let claim = self.fast.slot(slab.0.start());
            let Some(resident) = claim.run.get().map(Slab) else {
                self.evict_batch(claim);
                return Some(claim);
            };
            if self.grow_table().is_none() {
                if resident.active.get() {
                    return None;
                }
                self.deactivate_slab(resident);
                return Some(claim);
            }
        }
    }

    pub fn partial_slabs(&self) -> usize {
        self.partials[FOREIGN].get() + self.partials[OWN].get()
    }

    /// Counts a clash, and may move to a table four times as large. The old one stays, closed: an
    /// interrupted fast path may still point into it.
    pub(super) fn grow_table(&self) -> Option<()> {
        let old = self.fast.claims();
        let well_used = old.len() < MAX_TABLE && self.partial_slabs() * 16 >= old.len();
        self.clashes.add(1);
        if self.clashes.get() < CLASHES || old.len() >= FREE_GROWTH && !well_used {
            return None;
        }
        self.clashes.set(0);
        self.fast.set_table(meta::slice(old.len() * 4 + TABLE_SLACK)?);
        for slab in self.pending.batched_slabs() {
            let word = self.close_claim(Claim::in_table(old, slab)?);
            self.open_claim(self.fast.slot(slab.0.start()), slab, word.head(), word.count());
        }
        for claim in old {
            let Some(slab) = claim.run.get().map(Slab) else { continue };
            self.close(claim, slab);
            claim.run.set(None);
            let moved = self.fast.slot(slab.0.start());
            moved.run.set(Some(slab.0));
            self.open(moved, slab);
            if slab.active.get() {
                self.set_active(slab.class(), Some(moved));
            }
        }
        Some(())
    }

    /// Ends the batch that holds `claim`, if one does, and returns what the caller must send.
    #[inline]
    pub(super) fn end_batch(&self, claim: &Claim) -> Option<Loose> {
        let batch = self.pending.batch_of(claim)?;
        // SAFETY: the word is that of the batch's claim.
        let objects = unsafe { self.pending.end_batch(batch, self.close_claim(claim)) };
        // The first has been counted.
        self.live.sub(objects.bytes() - objects.slab().class().size());
        Some(objects)
    }

    /// Sends the batch that holds `claim`.
    pub(super) fn evict_batch(&self, claim: &Claim) {
        if let Some(objects) = self.end_batch(claim) {
            self.send_and_let_go(objects);
        }
    }

    /// Frees objects of a slab that the thread does not own. Adopts no slab, and so takes no slot
    /// of the table.
    pub(super) fn send_and_let_go(&self, objects: Loose) {
        if let Some(slab) = self.hand_over(objects) {
            self.let_go(slab);
        }
    }

    /// Frees objects through their slab's remote word. Gives the slab if it was full, and is now
    /// frozen for the caller.
    pub(super) fn hand_over(&self, objects: Loose) -> Option<Slab> {
        let (slab, bytes) = (objects.slab(), objects.bytes());
        // However few they are, the first may be all that keeps an owned slab from being empty. In
        // any slab, other threads' unsent frees may be.
        let is_first = slab.remote.is_frozen() && slab.remote.peek().count == 0;
        notes().stranded.add(if is_first { bytes.max(SLAB_BYTES / 4) } else { bytes });
        let freed = node::free(objects);
        if freed == Freed::Emptied {
            self.count(Path::FreeRemovePartial);
            self.discard_slab(slab);
        }
        (freed == Freed::Adopted).then_some(slab)
    }

    /// Keeps an empty, frozen slab as a spare, or returns it to the page allocator.
    pub(super) fn discard_slab(&self, slab: Slab) {
        self.count(Path::FreeSlab);
        let run = slab.retire();
        if self.spare_allowance.hold_or_borrow(SLAB_BYTES) {
            return self.spare.push_front(run);
        }
        // SAFETY: the slab was empty, and frozen for this thread.
        unsafe { page::free(run) };
        while self.spare_allowance.is_over() && self.release_spare() {}
        self.spare_allowance.settle();
    }

    /// Returns a spare slab to the page allocator; false if there is none.
    pub(super) fn release_spare(&self) -> bool {
        let Some(run) = self.spare.back() else { return false };
        self.spare.remove(run);
        self.spare_allowance.release(SLAB_BYTES);
        // SAFETY: a spare slab is empty, and this one has left the list.
        unsafe { page::free(run) };
        true
    }

    /// The bytes in spare slabs, and those of active slabs that are counted against the budget.
    pub fn cached(&self) -> usize {
        self.spare_allowance.held().wrapping_add(self.active_allowance.held())
    }

    /// Adds this thread's counts to `tally`, with those that are still in `claims`, its table.
    pub fn add_to(&self, tally: &Tally, claims: &[Claim]) {
        tally.paths.iter().zip(&self.paths).for_each(|(sum, own)| sum.add(own.get()));
        for (sum, slabs) in tally.classes.iter().zip(&self.classes) {
            sum.allocs.add(slabs.calls.allocs.get());
            sum.frees.add(slabs.calls.frees.get());
        }
        for claim in claims.iter().filter(|claim| claim.is_open()) {
            let (word, calls) = (claim.word(), &tally.classes[claim.class().index()]);
            let frees = word.calls().wrapping_sub(word.count().into());
            Self::count_fast(&tally.paths, calls, claim, word.calls(), frees);
        }
    }

    /// Checks the table against the lists, and every owned slab; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let (mut partials, mut actives, mut charged) = ([0; 2], 0, 0);
        for class in Class::all() {
            let slabs = self.class(class);
            let active = slabs.active().and_then(|claim| claim.run.get());
            charged += slabs.charged.get() as usize;
            for slab in slabs.partial.iter().flat_map(List::iter).chain(active).map(Slab) {
                let claim = self.fast.slot(slab.0.start());
                assert!(claim.is_open() && claim.run.get().is_some_and(|run| run.is(slab.0)));
                assert_eq!(slab.class(), class);
                assert_eq!(slab.active.get(), active.is_some_and(|run| run.is(slab.0)));
                self.close(claim, slab);
                slab.validate();
                self.open(claim, slab);
                let list = usize::from(slab.list.get());
                *(if slab.active.get() { &mut actives } else { &mut partials[list] }) += 1;
            }
        }
        assert_eq!(partials, self.partials.each_ref().map(Plain::get));
        for slab in self.pending.batched_slabs() {
            let claim = self.fast.slot(slab.0.start());
            assert!(claim.is_open() && claim.is_for(slab) && claim.run.get().is_none());
        }
        let open = self.fast.claims().iter().filter(|claim| claim.is_open()).count();
        assert_eq!(self.partial_slabs() + actives + self.pending.batched_slabs().count(), open);
        assert_eq!(self.spare.iter().count() * SLAB_BYTES + charged, self.cached());
    }
}
