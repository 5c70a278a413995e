//! The slow path of allocation.

use super::claim::Claim;
use super::count::Path;
use super::local::{Local, MAX_SPARES, Shelf};
use super::node;
use super::slab::Slab;
use crate::page::{Class, DENSE_MAX};

/// A frugal thread takes this many objects of a class from the node's slabs before it gets a slab
/// of its own, so that a thread with a few blocks does not cost a page for each size.
const SHARED_OBJECTS: u8 = 16;
/// Those objects are whole cache lines, so that threads do not share one.
const LINE: usize = 64;
/// After this many poor refills in a row, a new slab gives the partial ones time to gather frees.
/// Set by the `random` pattern.
const PATIENCE: u8 = 32;

impl Local {
    /// An object of `class` on `node`, aligned to any power of two that divides the class's size.
    /// `roaming` says that the active slab may be on another node.
    #[inline]
    pub fn alloc(&self, class: Class, node: usize, roaming: bool) -> Option<usize> {
        if !roaming && let Some(block) = self.alloc_cached(class) {
            return Some(block);
        }
        self.alloc_slow(class, node)
    }

    /// The fast path, for a class that `malloc` does not look up directly.
    #[inline(always)]
    pub fn alloc_cached(&self, class: Class) -> Option<usize> {
        self.shelf(class).active.pop().ok()
    }

    #[inline(never)]
    fn alloc_slow(&self, mut class: Class, node: usize) -> Option<usize> {
        let shelf = self.shelf(class);
        let block = if self.frugal.get() > 0 && shelf.shared.get() < SHARED_OBJECTS {
            self.frugal.sub(1);
            shelf.shared.set(shelf.shared.get() + 1);
            class = Class::aligned(class.size(), LINE.max(1 << class.size().trailing_zeros()))?;
            self.alloc_shared(class, node)?
        } else {
            self.alloc_owned(shelf, class, node)?
        };
        self.shelf(class).calls.allocs.add(1);
        self.count(Path::AllocSlow);
        Some(block)
    }

    fn alloc_shared(&self, class: Class, node: usize) -> Option<usize> {
        let own_partial = || self.take_partial(self.shelf(class), node);
        let any_slab = || own_partial().or_else(|| self.new_slab(class, node));
        node::alloc_one(node, class).or_else(|| any_slab().map(node::alloc_and_unfreeze))
    }

    #[inline]
    fn alloc_owned(&self, shelf: &Shelf, class: Class, node: usize) -> Option<usize> {
        let (claim, slab) = match self.keep_active(shelf, node) {
            Some(active) => active,
            None => {
                let Some(slab) = self.next_slab(shelf, class, node) else {
                    return node::alloc_one(node, class);
                };
                // A new slab can fall in the slot of another class's active slab.
                let Some(claim) = self.claim(slab) else {
                    return Some(node::alloc_and_unfreeze(slab));
                };
                slab.active.set(true);
                self.set_active(class, Some(claim));
                (claim, slab)
            }
        };
        // A class in heavy use links more at once: its pages are about to be touched anyway.
        let block = slab.pop(if shelf.filled.get() > 0 { 4 } else { 1 });
        self.open(claim, slab);
        Some(block)
    }

    /// The active slab, closed, if it is on `node` and has an object. Otherwise gives it up.
    #[inline]
    fn keep_active(&self, shelf: &Shelf, node: usize) -> Option<(&'static Claim, Slab)> {
        let claim = shelf.active.get()?;
        let slab = Slab(claim.run.get()?);
        if slab.0.node() != node {
            self.count(Path::AllocNodeMismatch);
            self.drain(slab);
            return None;
        }
        self.close(claim, slab);
        if slab.collect() {
            self.count(Path::AllocRefill);
        }
        if slab.available() > 0 {
            return Some((claim, slab));
        }
        shelf.filled.set(shelf.filled.get().saturating_add(1));
        self.count(Path::DeactivateBypass);
        self.unclaim(claim, slab);
        if !slab.remote.unfreeze_if_full() {
            self.let_go(slab);
        }
        None
    }

    /// A frozen slab with an object available, and no claim.
    #[inline]
    fn next_slab(&self, shelf: &Shelf, class: Class, node: usize) -> Option<Slab> {
        // The node's slabs have had longer to gather frees than a poor one of our own.
        let listed_first =
            || if shelf.poor.get() > 0 { self.take_listed(class, node) } else { None };
        let reuse = || self.take_partial(shelf, node).or_else(|| self.take_listed(class, node));
        let reused = if shelf.poor.get() < PATIENCE { listed_first().or_else(reuse) } else { None };
        let slab = reused.or_else(|| self.new_slab(class, node)).or_else(reuse)?;
        let poor = slab.available() < (slab.capacity() / 8).min(32);
        shelf.poor.set(if poor { shelf.poor.get().saturating_add(1) } else { 0 });
        Some(slab)
    }

    #[inline]
    fn take_partial(&self, shelf: &Shelf, node: usize) -> Option<Slab> {
        loop {
            let slab = Slab(shelf.partial.front()?);
            if slab.0.node() != node {
                self.drain(slab);
                continue;
            }
            let claim = self.front.slot(slab.0.start());
            self.close(claim, slab);
            self.unclaim(claim, slab);
            slab.collect();
            self.count(Path::CpuPartialAlloc);
            return Some(slab);
        }
    }

    fn take_listed(&self, class: Class, node: usize) -> Option<Slab> {
        let slab = node::take(node, class, |slab| self.can_claim(slab))?;
        self.count(Path::AllocFromPartial);
        if slab.drained_by.get() == self.id() {
            self.earned_partials.add(2);
        }
        slab.drained_by.set(0);
        Some(slab)
    }

    fn new_slab(&self, class: Class, node: usize) -> Option<Slab> {
        let usable = |run| Some(Slab(run)).filter(|&s| s.0.node() == node && self.can_claim(s));
        let slab = if let Some(slab) = self.spare.next_fit(2, usable) {
            self.spare.remove(slab.0);
            self.spares.sub(1);
            slab.format(class);
            slab
        } else {
            if self.spares_lost.get() > 0 {
                self.spares_lost.set(self.spares_lost.get().min(MAX_SPARES) - 1);
                self.spare_limit.set((self.spare_limit.get() + 1).min(MAX_SPARES));
            }
            Slab::new(
                class,
                node,
                self.shelf(class).filled.get() >= 2 && class.size() <= DENSE_MAX,
            )?
        };
        self.count(Path::AllocSlab);
        Some(slab)
    }
}
