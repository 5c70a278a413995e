//! What SLUB gives up when the reclaimer asks.
//!
//! A running thread gives the slabs that it is not using to the node itself. For a sleeping one,
//! the reclaimer calls [`Local::shut`], passes a heavy fence, and calls [`Local::take_shut`]. A
//! slab that has stayed on the node's list for a whole pass then returns its free pages.

use super::local::{ClassSlabs, Local};
use super::node::{self, LISTS};
use super::remote::Thawed;
use super::slab::{SLAB_BYTES, Slab};
use crate::block::Class;
use crate::budget::Scan;
use crate::page::{self, List, Run, STEP};
use crate::settings::settings;

/// A partial slab that got fewer frees than this in a whole pass is not worth owning.
const FEW_FREES: u16 = 16;

impl Local {
    /// About how many bytes a flush would give up or unpin.
    pub fn reclaimable(&self) -> usize {
        self.cached() + (self.partial_slabs() + self.pending.pinned_slabs()) * SLAB_BYTES / 2
    }

    /// Returns spare slabs until about `bytes` have gone, and says how many did.
    pub fn shrink_spares(&self, bytes: usize) -> usize {
        let slabs = (0..bytes.div_ceil(SLAB_BYTES)).take_while(|_| self.release_spare()).count();
        self.spare_allowance.repay_room(false);
        slabs * SLAB_BYTES
    }

    /// Gives up those partial slabs that `unwanted` picks, looking at up to `most` that pass `pass`
    /// has not had. True if there are no more.
    fn drain_partials(&self, pass: u32, most: usize, unwanted: impl Fn(Slab) -> bool) -> bool {
        let lists = self.classes.iter().flat_map(|slabs| &slabs.partial);
        let unvisited = lists.flat_map(|list| core::iter::from_fn(move || list.visit_front(pass)));
        let visit = |run: &'static Run| {
            self.recount(Slab(run), self.fast.slot(run.start()).word());
            if unwanted(Slab(run)) {
                self.deactivate_slab(Slab(run));
            }
        };
        unvisited.take(most).map(visit).count() < most
    }

    /// Gives up the partial slabs that have hardly been used since the last pass.
    pub fn drain_unused_partials(&self, pass: u32, most: usize) -> bool {
        self.drain_partials(pass, most, |slab| {
            let (seen, out) = (slab.seen_out.get(), self.fast.slot(slab.0.start()).word().count());
            slab.seen_out.set(out);
            seen != u16::MAX
                && seen.saturating_sub(out) < FEW_FREES.min(slab.capacity() / 16).max(1)
        })
    }

    /// Gives up the partial slabs that other threads are freeing to.
    pub fn drain_shared_partials(&self, pass: u32, most: usize) -> bool {
        self.drain_partials(pass, most, |slab| {
            let is_shared = slab.remote.peek().count > slab.capacity() / 16;
            if is_shared {
                slab.user.set(0);
            }
            is_shared
        })
    }

    /// Sends the pending frees, and gives up the active slabs that have had no call since the last
    /// time.
    pub fn drain_unused_actives(&self) {
        self.send_pending();
        for slabs in &self.classes {
            let Some(slab) = slabs.active_slab() else {
                self.uncharge(slabs);
                continue;
            };
            let word = self.fast.slot(slab.0.start()).word();
            self.recount(slab, word);
            if slab.seen_word.get() == word.0 {
                self.deactivate_slab(slab);
                self.uncharge(slabs);
            } else {
                slab.seen_word.set(word.0);
            }
        }
        self.active_allowance.repay_room(false);
    }

    fn uncharge(&self, slabs: &ClassSlabs) {
        self.active_allowance.release(slabs.charged.get() as usize);
        slabs.charged.set(0);
        slabs.filled.set(0);
    }

    fn send_pending(&self) {
        self.pending
            .batched_slabs()
            .for_each(|slab| self.evict_batch(self.fast.slot(slab.0.start())));
        self.send_queue_to_slabs();
    }

    /// Sends the queue through the slabs' remote words, which touches no claim.
    fn send_queue_to_slabs(&self) {
        self.pending.dequeue_all().for_each(|object| self.send_and_let_go(object));
    }

    /// For a thread that exits. Its empty slabs stay for the next thread. Those with many live
    /// objects go to the node, since whoever has the objects may get another record.
    pub fn before_exit(&self) {
        self.send_pending();
        for slabs in &self.classes {
            let is_in_use =
                |slab: &Slab| self.fast.slot(slab.0.start()).word().count() >= FEW_FREES;
            let partial = || slabs.partial.iter().find_map(List::front).map(Slab);
            while let Some(slab) = partial().or(slabs.active_slab().filter(is_in_use)) {
                self.deactivate_slab(slab);
            }
        }
    }

    /// Gives up the active slabs and up to `most` partial ones; true if no others are left. For the
    /// thread itself.
    pub fn flush(&self, most: usize) -> bool {
        self.send_pending();
        let lists = self.classes.iter().flat_map(|slabs| &slabs.partial);
        let partial = lists.flat_map(|list| core::iter::from_fn(|| list.front().map(Slab)));
        let active = self.classes.iter().filter_map(ClassSlabs::active_slab);
        partial.take(most).chain(active).for_each(|slab| self.deactivate_slab(slab));
        self.start_afresh();
        self.partial_slabs() == 0
    }

    fn start_afresh(&self) {
        while self.release_spare() {}
        for slabs in self.classes.iter().filter(|slabs| slabs.active().is_none()) {
            self.uncharge(slabs);
            slabs.shared.set(0);
        }
        self.shared.set(0);
        self.spare_allowance.repay_room(true);
        self.active_allowance.repay_room(true);
    }

    /// Shuts the claims of the batches, the active slabs and up to `most` partial ones, and says
    /// how many they are. The caller holds the owner's record, and goes on to [`Local::take_shut`].
    pub fn shut(&self, most: usize) -> usize {
        let active = self.classes.iter().filter_map(|slabs| {
            let slab = slabs.active_slab()?;
            slabs.shut.set(slabs.active());
            self.set_active(slab.class(), None);
            Some(slab)
        });
        let partial = self.classes.iter().flat_map(|slabs| &slabs.partial).flat_map(List::iter);
        let slabs = self.pending.batched_slabs().chain(active).chain(partial.take(most).map(Slab));
        slabs.map(|slab| self.fast.slot(slab.0.start()).shut()).count()
    }

    /// Gives up the slabs that were shut before a heavy fence, but for any that the owner is in the
    /// middle of a call on. True if no others are left.
    pub fn take_shut(&self) -> bool {
        let claim = |slab: Slab| self.fast.slot(slab.0.start());
        let is_ours = |slab: Slab| {
            let is_settled = claim(slab).is_settled();
            if !is_settled {
                claim(slab).reopen(slab);
            }
            is_settled
        };
        for slab in self.pending.batched_slabs().filter(|&slab| is_ours(slab)) {
            self.evict_batch(claim(slab));
        }
        let mut in_use = 0;
        for slabs in &self.classes {
            if let Some(slab) = slabs.shut.get().and_then(|claim| claim.run.get()).map(Slab) {
                slabs.shut.set(None);
                match is_ours(slab) {
                    true => self.deactivate_slab(slab),
                    false => self.set_active(slab.class(), Some(claim(slab))),
                }
            }
            for list in &slabs.partial {
                while let Some(slab) = list.front().map(Slab).filter(|&slab| claim(slab).is_shut())
                {
                    if is_ours(slab) {
                        self.deactivate_slab(slab);
                    } else {
                        list.remove(slab.0);
                        list.push_back(slab.0);
                        in_use += 1;
                    }
                }
            }
        }
        self.send_queue_to_slabs();
        self.start_afresh();
        self.partial_slabs() == in_use
    }
}

/// Whether a listed slab has had enough frees since it was last trimmed to be worth walking again.
fn is_due(slab: Slab, everything: bool) -> bool {
    let (seen, trimmed) = (slab.seen_out.get(), slab.trimmed_out.get().min(slab.capacity()));
    let out = slab.out.get().saturating_sub(slab.remote.peek().count);
    slab.seen_out.set(out);
    let bytes = |objects: u16| usize::from(objects) * slab.class().size();
    let has_settled = seen == out || seen != u16::MAX && out <= trimmed - trimmed / 8;
    out < trimmed && bytes(slab.capacity() - out) >= STEP && (everything || has_settled)
}

/// The shrinker of the nodes' lists.
pub fn shrink(scan: &mut Scan) -> bool {
    loop {
        let (list, class, node) =
            (scan.cursor % LISTS, scan.cursor / LISTS % 64, scan.cursor / LISTS / 64);
        if node == settings().nodes {
            return false;
        }
        let place = (node, Class::from_index(class as u8), list);
        let Some(due) = node::visit(place, scan.pass, |slab| {
            is_due(slab, scan.everything) && !scan.spares(slab.0)
        }) else {
            scan.cursor += 1;
            continue;
        };
        if let Some((slab, remote)) = due {
            slab.trim(remote);
            if node::unfreeze(slab) == Thawed::Empty {
                // SAFETY: the slab is empty, and frozen for this thread.
                unsafe { page::free(slab.retire()) };
            }
        }
        return true;
    }
}
