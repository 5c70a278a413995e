//! The slow path of freeing.

use super::claim::Claim;
use super::count::Path;
use super::local::{FOREIGN, Local, OWN};
use super::node;
use super::remote::Chain;
use super::slab::{SLAB_BYTES, Slab};
use crate::os::notes::notes;
use crate::os::{Misuse, misuse, single_threaded};
use crate::page::{self, Kind, Run};

/// The most partial slabs that a thread keeps of those that other threads filled. They are likely
/// to want them back.
const FOREIGN_PARTIALS: usize = 32;
/// A thread takes a slab of its own back from the node once this many frees have gone to it there.
const FREES_TO_RETAKE: u16 = 4;

/// The slab of a block that has been queued.
pub(super) fn slab_of_queued(block: usize) -> Slab {
    let run = page::lookup(block).filter(|run| run.kind() == Kind::Slub);
    Slab(run.unwrap_or_else(|| misuse(Misuse::DoubleFree, block)))
}

impl Local {
    /// Whether the thread should own `slab`, so that the rest of its frees take the fast path.
    #[inline(always)]
    fn should_retake(&self, slab: Slab) -> bool {
        slab.user.get() == self.id()
            && slab.remote.is_listed()
            && slab.remote.peek().count >= FREES_TO_RETAKE
    }

    /// Queues `block`, which is in `run`, if it is a remote free and there is room. Writes nothing
    /// shared. What is full is sent before more joins, so that the last object freed is always
    /// there to be compared with the next.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline(always)]
    pub unsafe fn free_cached(&self, run: &'static Run, block: usize) -> bool {
        let (slab, claim) = (Slab(run), self.fast.slot(block));
        if self.pending.last_queued() == Some(block) {
            misuse(Misuse::DoubleFree, block);
        }
        if claim.is_open() && claim.is_for(slab)
            || slab.remote.is_full()
            || self.should_retake(slab)
        {
            return false;
        }
        slab.remote_object(block);
        let queued = self.pending.enqueue(block);
        if queued {
            self.count_slow_free(slab);
        }
        queued
    }

    /// Frees `block`, which is in `run`, a slab. Aborts if it plainly is no live object.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline]
    pub unsafe fn slab_free(&self, run: &'static Run, block: usize) {
        let slab = Slab(run);
        // SAFETY: the caller's promise.
        if unsafe { self.fast.slot(block).push(block).is_ok() || self.free_cached(run, block) } {
            return;
        }
        self.count_slow_free(slab);

        // The thread may own the slab, or come to by sending its batch or its queue.
        let had_batch = self.fast.slot(block).is_open() && self.fast.slot(block).is_for(slab);
        if self.free_claimed(slab, block) {
            return;
        }
        let is_clustered = had_batch || self.pending.has_queued_beside(block);
        if self.pending.is_queue_full() {
            self.send_queue();
            if self.free_claimed(slab, block) {
                return;
            }
        }
        let object = slab.remote_object(block);
        if slab.remote.is_full() {
            return self.send(slab, Chain::of(object));
        }
        if self.should_retake(slab) && node::take_if_listed(slab) {
            slab.take_back(Chain::of(object));
            return self.put_cpu_partial(slab);
        }
        if !(is_clustered && self.start_batch(slab, object)) {
            assert!(self.pending.enqueue(block), "a full queue was sent");
        }
    }

    /// False if the slab's slot, or every batch, is taken.
    fn start_batch(&self, slab: Slab, object: u16) -> bool {
        let slot = |address| self.fast.slot(address);
        self.pending.idle_batch(slot).inspect(|claim| self.evict_batch(claim));
        if slot(slab.0.start()).is_open() {
            self.grow_table();
        }
        let claim = slot(slab.0.start());
        let room = if claim.is_open() { None } else { self.pending.start_batch(slab, object) };
        room.inspect(|&room| self.open_claim(claim, slab, object, room)).is_some()
    }

    /// Sends the queue. A slab that it has several blocks of gets a batch, for those still to come.
    pub(super) fn send_queue(&self) {
        let mut earlier = [0; 64];
        for block in self.pending.dequeue_all() {
            let (slab, claim) = (slab_of_queued(block), self.fast.slot(block));
            if claim.is_open() && claim.is_for(slab) && claim.run.get().is_none() {
                self.join_batch(claim, slab, block);
                continue;
            }
            if self.free_claimed(slab, block) {
                continue;
            }
            let (object, seen) = (slab.object(block), &mut earlier[block / SLAB_BYTES % 64]);
            let is_clustered = core::mem::replace(seen, slab.0.start()) == slab.0.start();
            if !is_clustered || slab.remote.is_full() || !self.start_batch(slab, object) {
                self.send(slab, Chain::of(object));
            }
        }
    }

    /// Adds a block that has been counted already to the slab's batch.
    fn join_batch(&self, claim: &Claim, slab: Slab, block: usize) {
        // SAFETY: the program has freed the block.
        if unsafe { claim.push(block) }.is_ok() {
            self.class(slab.class()).calls.frees.sub(1);
            self.paths[Path::FreeSlow as usize].sub(1);
            self.live.add(slab.class().size());
        } else if !self.free_claimed(slab, block) {
            self.send(slab, Chain::of(slab.object(block)));
        }
    }

    /// Sends the slab's batch, if it has one. Then frees `block` if this thread owns the slab, and
    /// says whether it does.
    #[inline(always)]
    fn free_claimed(&self, slab: Slab, block: usize) -> bool {
        let claim = self.fast.slot(block);
        if !claim.is_open() || !claim.is_for(slab) {
            return false;
        }
        if claim.word().head() == slab.object(block) {
            misuse(Misuse::DoubleFree, block);
        }
        // Sending may adopt the slab.
        self.send_batch(claim);
        let owned = self.fast.slot(block).run.get().is_some_and(|run| run.is(slab.0));
        if owned {
            self.free_owned(slab, slab.object(block));
        }
        owned
    }

    #[inline]
    fn free_owned(&self, slab: Slab, object: u16) {
        let claim = self.fast.slot(slab.0.start());
        self.close(claim, slab);
        slab.take_back(Chain::of(object));
        if slab.out.get() == 0 && !slab.may_be_empty.get() {
            self.unclaim(claim, slab);
            self.discard_slab(slab);
        } else {
            self.open(claim, slab);
        }
    }

    #[inline]
    fn send_batch(&self, claim: &Claim) {
        if let Some((slab, objects)) = self.end_batch(claim) {
            self.send(slab, objects);
        }
    }

    #[inline(always)]
    fn send(&self, slab: Slab, objects: Chain) {
        if self.hand_over(slab, objects) {
            self.put_cpu_partial(slab);
        }
    }

    /// Puts a slab that a free has just frozen on one of this thread's partial lists.
    #[inline(never)]
    fn put_cpu_partial(&self, slab: Slab) {
        self.count(Path::CpuPartialFree);
        let claim = if slab.out.get() == 0 { None } else { self.claim(slab) };
        let Some(claim) = claim else { return self.let_go(slab) };
        let list = if slab.user.get() == self.id() || single_threaded() { OWN } else { FOREIGN };
        let partial = &self.class(slab.class()).partial[list];
        slab.list.set(list as u8);
        partial.push_back(slab.0);
        self.partials[list].add(1);
        self.open(claim, slab);
        notes().loosened.add(SLAB_BYTES / 2);
        if self.partials[FOREIGN].get() > FOREIGN_PARTIALS {
            let others = self.classes.iter().filter_map(|slabs| slabs.partial[FOREIGN].front());
            let oldest = partial.front().into_iter().chain(others).find(|run| !run.is(slab.0));
            oldest.inspect(|&run| self.deactivate_slab(Slab(run)));
        }
    }
}
