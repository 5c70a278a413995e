//! The slow path of allocation.

use super::claim::Claim;
use super::count::Path;
use super::local::{ClassSlabs, Local, SHARED_IN_ALL};
use super::node;
use super::slab::{SLAB_BYTES, Slab};
use crate::block::Class;
use crate::budget::Need;
use crate::os::plain::Plain;
use crate::os::{align_up, single_threaded};
use crate::page::{DENSE_MAX, List, STEP};
use crate::settings::modes::{self, HARDENED};

/// A new thread takes this many objects of a class from the node's slabs before it gets a slab of
/// its own, so that a thread with a few blocks does not cost a page for each size.
const SHARED_OBJECTS: u8 = 16;
/// The most room that a thread earns for empty slabs.
const MOST_SPARE_BYTES: usize = 6 << 20;
/// Those objects are whole cache lines, so that threads do not share one.
const LINE: usize = 64;
/// After this many poor refills in a row, a new slab gives the partial ones time to gather frees.
/// Set by the `random` pattern.
const PATIENCE: u8 = 32;

impl Local {
    /// The fast path, for a caller that has the class.
    #[inline(always)]
    pub fn alloc_cached(&self, class: Class) -> Option<usize> {
        self.class(class).pop()
    }

    /// An object of `class` on `node`, aligned to any power of two that divides the class's size.
    /// Unless `is_exact`, it may be of a larger class.
    #[inline(never)]
    pub fn slab_alloc(&self, class: Class, node: usize, is_exact: bool) -> Option<usize> {
        let slabs = self.class(class);
        let is_new = self.shared.get() < SHARED_IN_ALL && slabs.shared.get() < SHARED_OBJECTS;
        if is_new && !is_exact && !single_threaded() && slabs.active().is_none() {
            self.shared.add(1);
            slabs.shared.set(slabs.shared.get() + 1);
            let lines = Class::aligned(class.size(), LINE.max(1 << class.size().trailing_zeros()))?;
            return self.alloc_shared(lines, node);
        }

        let (claim, slab) = match self.refill_or_replace_active(slabs, class, node) {
            Ok(active) => active,
            Err(block) => return block,
        };
        // A class in heavy use links more at once: its pages are about to be touched anyway.
        let block = slab.pop(if slabs.filled.get() > 0 { 4 } else { 1 });
        self.open_active(slabs, claim, slab);
        Some(self.counted_slow(class, block))
    }

    /// Fills the start of `objects` for the hardened backend, and says how many it has got: one or
    /// more, unless there is no memory. They have no link and no mark, and still count as free.
    #[inline(never)]
    pub fn alloc_bulk(&self, class: Class, node: usize, objects: &[Plain<usize>]) -> usize {
        let (slabs, Some(first)) = (self.class(class), objects.first()) else { return 0 };
        match self.refill_or_replace_active(slabs, class, node) {
            Ok((claim, slab)) => {
                let count = objects.len().min(slab.available().into());
                slab.pop_erased(
                    &objects[..count],
                    if slabs.filled.get() > 0 { usize::MAX } else { 1 },
                );
                self.open_active(slabs, claim, slab);
                self.paths[Path::AllocSlow as usize].add(count);
                count
            }
            Err(Some(block)) => {
                slabs.calls.allocs.sub(1);
                self.live.sub(class.size());
                first.set(block);
                1
            }
            Err(None) => 0,
        }
    }

    /// An active slab that has an object, with its claim closed. If there can be none, the error is
    /// an object from another slab, if any.
    #[inline(always)]
    fn refill_or_replace_active(
        &self,
        slabs: &ClassSlabs,
        class: Class,
        node: usize,
    ) -> Result<(&'static Claim, Slab), Option<usize>> {
        // The active slab may have remote frees, or objects that are not linked yet.
        if let Some(active) = self.refill_active(slabs, node) {
            return Ok(active);
        }
        let Some(slab) = self.next_slab(slabs, class, node) else {
            return Err(self.alloc_from_node(class, node));
        };
        // A new slab can fall in the slot of another class's active slab.
        let Some(claim) = self.claim(slab) else {
            return Err(Some(self.counted_slow(class, node::alloc_and_unfreeze(slab))));
        };
        slab.note_use();
        slab.user.set(self.id());
        slab.active.set(true);
        self.set_active(class, Some(claim));
        Ok((claim, slab))
    }

    #[inline(always)]
    fn open_active(&self, slabs: &ClassSlabs, claim: &Claim, slab: Slab) {
        slab.may_be_empty.set(self.charge(slabs, slab));
        self.open(claim, slab);
    }

    #[inline(always)]
    fn counted_slow(&self, class: Class, block: usize) -> usize {
        self.count_alloc(class, class.size());
        self.count(Path::AllocSlow);
        block
    }

    /// Counts the part of an active slab that has been used against the budget; false if that is
    /// spent. A lone thread's are few, and go uncounted.
    #[inline]
    fn charge(&self, slabs: &ClassSlabs, slab: Slab) -> bool {
        let used =
            align_up(usize::from(slab.limit.get()) + slab.class().size(), STEP).min(SLAB_BYTES);
        let more = used.saturating_sub(slabs.charged.get() as usize);
        if more == 0 || single_threaded() {
            return true;
        }
        let granted = self.active_allowance.hold_unearned(more, Need::Essential);
        if granted {
            slabs.charged.set(used as u32);
        }
        granted
    }

    /// An object from a listed slab, for a caller that can get no slab of its own.
    pub fn alloc_from_node(&self, class: Class, node: usize) -> Option<usize> {
        node::alloc_one(node, class).map(|block| self.counted_slow(class, block))
    }

    /// An object from a slab that stays with the node.
    fn alloc_shared(&self, class: Class, node: usize) -> Option<usize> {
        self.alloc_from_node(class, node).or_else(|| {
            let partial = self.take_cpu_partial(self.class(class), node);
            let slab = partial.or_else(|| self.new_slab(class, node))?;
            Some(self.counted_slow(class, node::alloc_and_unfreeze(slab)))
        })
    }

    /// The active slab, closed, if it is on `node` and has an object. Otherwise gives it up.
    #[inline]
    fn refill_active(&self, slabs: &ClassSlabs, node: usize) -> Option<(&'static Claim, Slab)> {
        let claim = slabs.active()?;
        let slab = Slab(claim.run.get()?);
        if slab.0.node() != node {
            self.count(Path::AllocNodeMismatch);
            self.deactivate_slab(slab);
            return None;
        }
        self.close(claim, slab);
        if slab.collect() {
            self.count(Path::AllocRefill);
        }
        if slab.available() > 0 {
            return Some((claim, slab));
        }
        slabs.filled.set(slabs.filled.get().saturating_add(1));
        self.count(Path::DeactivateBypass);
        self.unclaim(claim, slab);
        if !slab.remote.unfreeze_if_full() {
            self.let_go(slab);
        }
        None
    }

    /// A frozen slab with an object available, and no claim: the thread's, the node's or a new one.
    #[inline]
    fn next_slab(&self, slabs: &ClassSlabs, class: Class, node: usize) -> Option<Slab> {
        let partial =
            || self.take_cpu_partial(slabs, node).or_else(|| self.get_partial(class, node));
        let reused = match slabs.poor.get() {
            0 => partial(),
            // The node's slabs have had longer to gather frees than a poor one of our own.
            1..PATIENCE => self.get_partial(class, node).or_else(partial),
            _ => None,
        };
        let slab = reused.or_else(|| self.new_slab(class, node)).or_else(partial)?;
        let poor = slab.available() < (slab.capacity() / 8).min(32);
        slabs.poor.set(if poor { slabs.poor.get().saturating_add(1) } else { 0 });
        Some(slab)
    }

    #[inline]
    fn take_cpu_partial(&self, slabs: &ClassSlabs, node: usize) -> Option<Slab> {
        loop {
            let slab = Slab(slabs.partial.iter().find_map(List::front)?);
            if slab.0.node() != node {
                self.deactivate_slab(slab);
                continue;
            }
            let claim = self.fast.slot(slab.0.start());
            self.close(claim, slab);
            self.unclaim(claim, slab);
            slab.collect();
            self.count(Path::CpuPartialAlloc);
            return Some(slab);
        }
    }

    fn get_partial(&self, class: Class, node: usize) -> Option<Slab> {
        let slab = node::take(node, class, |slab| self.can_claim(slab))?;
        self.count(Path::AllocFromPartial);
        Some(slab)
    }

    fn new_slab(&self, class: Class, node: usize) -> Option<Slab> {
        let usable = |run| Some(Slab(run)).filter(|&s| s.0.node() == node && self.can_claim(s));
        let slab = if let Some(slab) = self.spare.next_fit(2, usable) {
            self.spare.remove(slab.0);
            self.spare_allowance.release(SLAB_BYTES);
            slab.format(class);
            slab
        } else {
            self.spare_allowance.missed(SLAB_BYTES, MOST_SPARE_BYTES);
            // A hardened block is written at its end too, and a new page that is read first costs two faults.
            let (after, largest) =
                if modes::any(HARDENED) { (1, 2 * STEP) } else { (2, DENSE_MAX) };
            Slab::new(
                class,
                node,
                self.class(class).filled.get() >= after && class.size() <= largest,
            )?
        };
        self.count(Path::AllocSlab);
        if modes::any(HARDENED) && slab.start_free_map().is_none() {
            self.discard_slab(slab);
            return None;
        }
        Some(slab)
    }
}
