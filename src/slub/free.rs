//! The slow path of freeing.

use super::claim::Claim;
use super::count::Path;
use super::erased;
use super::local::{FOREIGN, Local, OWN};
use super::loose::Loose;
use super::node;
use super::slab::{SLAB_BYTES, Slab};
use crate::block::{Class, mark};
use crate::os::notes::notes;
use crate::os::plain::Plain;
use crate::os::{Misuse, align_down, misuse, single_threaded};
use crate::page::{self, Run};
use crate::settings::modes::{self, HARDENED};

/// The most partial slabs that a thread keeps of those that other threads filled. They are likely
/// to want them back.
const FOREIGN_PARTIALS: usize = 32;
/// A thread takes a slab of its own back from the node once this many frees have gone to it there.
const FREES_TO_RETAKE: u16 = 4;

impl Local {
    /// Whether the thread should own `slab`, so that the rest of its frees take the fast path.
    #[inline(always)]
    fn should_retake(&self, slab: Slab) -> bool {
        slab.user.get() == self.id()
            && slab.remote.is_listed()
            && slab.remote.peek().count >= FREES_TO_RETAKE
    }

    /// Queues `block`, which is in `run`, if it is a remote free and there is room. Writes nothing
    /// shared.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline(always)]
    pub unsafe fn free_cached(&self, run: &'static Run, block: usize) -> bool {
        let (slab, claim) = (Slab(run), self.fast.slot(block));
        if claim.is_open() && claim.is_for(slab)
            || slab.remote.is_full()
            || self.should_retake(slab)
        {
            return false;
        }
        slab.live_object(block);
        // SAFETY: the caller's promise.
        let queued = unsafe { self.pending.enqueue(block) };
        if queued {
            // SAFETY: the block is in this thread's queue.
            unsafe { mark::set(block) };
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
        if unsafe {
            self.fast.slot(block).push_in_full(block).is_ok() || self.free_cached(run, block)
        } {
            return;
        }
        self.count_slow_free(slab);
        // SAFETY: the caller's promise, and it is a live object.
        unsafe { mark::set(slab.address(slab.live_object(block))) };

        // The thread may own the slab, or come to by sending its batch or its queue.
        let had_batch = self.fast.slot(block).is_open() && self.fast.slot(block).is_for(slab);
        // SAFETY: the caller's promise.
        let Some(mut object) = self.free_if_owned(unsafe { Loose::one(slab, block) }) else {
            return;
        };
        let is_clustered = had_batch || self.pending.has_queued_beside(block);
        if self.pending.is_queue_full() {
            self.send_queue();
            let Some(unowned) = self.free_if_owned(object) else { return };
            object = unowned;
        }
        if slab.remote.is_full() {
            return self.send(object);
        }
        if self.should_retake(slab) && node::take_if_listed(slab) {
            object.take_back();
            return self.put_cpu_partial(slab);
        }
        if !is_clustered || self.start_batch(object).is_err() {
            // SAFETY: the caller's promise; nothing else has taken the block.
            assert!(unsafe { self.pending.enqueue(block) }, "a full queue was sent");
        }
    }

    /// Frees `objects` of `class` for the hardened backend, which has counted them as free already.
    ///
    /// # Safety
    /// The caller gives them up.
    #[inline(never)]
    pub unsafe fn free_bulk(&self, class: Class, objects: &[Plain<usize>]) {
        #[inline(never)]
        unsafe fn free_slowly(local: &Local, block: usize) {
            let run = page::lookup(block).unwrap_or_else(|| misuse(Misuse::DoubleFree, block));
            // SAFETY: the caller's promise.
            unsafe {
                erased::check_unlinked(block);
                local.slab_free(run, block)
            }
        }
        let mut rest = objects;
        while let Some(first) = rest.first().map(Plain::get) {
            let claim = self.fast.slot(first);
            let owned = claim.run.get().filter(|run| run.start() == align_down(first, SLAB_BYTES));
            // The free that would empty a slab is not among those that its claim allows.
            let allowed = &rest[..rest.len().min(claim.word().count().into())];
            let Some(slab) = owned.filter(|_| !allowed.is_empty()).map(Slab) else {
                // SAFETY: the caller's promise.
                unsafe { free_slowly(self, first) };
                rest = &rest[1..];
                continue;
            };
            let alike =
                allowed.iter().map(Plain::get).take_while(|block| block ^ first < SLAB_BYTES);
            // SAFETY: the caller's promise, and they are counted next.
            let count = unsafe { slab.add_to_free_map(alike.map(|block| block as u16)) };
            claim.count_frees(count);
            rest = &rest[count.into()..];
        }
        self.class(class).calls.frees.sub(objects.len());
        self.live.add(objects.len() * class.size());
    }

    /// Gives the one object back if its slab's slot, or every batch, is taken.
    fn start_batch(&self, object: Loose) -> Result<(), Loose> {
        let (slab, slot) = (object.slab(), |address| self.fast.slot(address));
        if let Some(claim) = self.pending.idle_batch(slot) {
            self.evict_batch(claim);
        }
        if slot(slab.0.start()).is_open() {
            self.grow_table();
        }
        let claim = slot(slab.0.start());
        let room =
            if claim.is_open() { None } else { self.pending.start_batch(slab, object.head()) };
        let Some(room) = room else { return Err(object) };
        self.open_claim(claim, slab, object.head(), room);
        Ok(())
    }

    /// Sends the queue. A slab that it has several blocks of gets a batch, for those still to come.
    pub(super) fn send_queue(&self) {
        let mut earlier = [0; 64];
        for object in self.pending.dequeue_all() {
            let (slab, start) = (object.slab(), object.slab().0.start());
            let claim = self.fast.slot(start);
            if claim.is_open() && claim.is_for(slab) && claim.run.get().is_none() {
                self.join_batch(claim, object);
                continue;
            }
            let Some(object) = self.free_if_owned(object) else { continue };
            let is_clustered =
                core::mem::replace(&mut earlier[start / SLAB_BYTES % 64], start) == start;
            let wants_batch = is_clustered && !slab.remote.is_full();
            if let Err(object) = if wants_batch { self.start_batch(object) } else { Err(object) } {
                self.send(object);
            }
        }
    }

    /// Adds one object that has been counted already to its slab's batch.
    fn join_batch(&self, claim: &Claim, object: Loose) {
        let slab = object.slab();
        let block = slab.address(object.head());
        // SAFETY: `object` holds the block, and is not used again if it is pushed.
        let is_pushed = unsafe {
            if modes::any(HARDENED) {
                erased::check_start(block);
            }
            mark::clear(block);
            claim.push_in_full(block).inspect_err(|_| mark::set(block)).is_ok()
        };
        if is_pushed {
            self.class(slab.class()).calls.frees.sub(1);
            self.paths[Path::FreeSlow as usize].sub(1);
            self.live.add(slab.class().size());
        } else if let Some(object) = self.free_if_owned(object) {
            self.send(object);
        }
    }

    /// Sends the batch of the one object's slab, if it has one. Then frees the object if this
    /// thread owns the slab, and otherwise gives it back.
    #[inline(always)]
    fn free_if_owned(&self, object: Loose) -> Option<Loose> {
        let slab = object.slab();
        let claim = self.fast.slot(slab.0.start());
        if !claim.is_open() || !claim.is_for(slab) {
            return Some(object);
        }
        // Sending may adopt the slab.
        if let Some(batch) = self.end_batch(claim) {
            self.send(batch);
        }
        let claim = self.fast.slot(slab.0.start());
        if !claim.run.get().is_some_and(|run| run.is(slab.0)) {
            return Some(object);
        }
        self.close(claim, slab);
        object.take_back();
        if slab.out.get() == 0 && !slab.may_be_empty.get() {
            self.unclaim(claim, slab);
            self.discard_slab(slab);
        } else {
            if slab.active.get() && slab.has_vacancies() {
                slab.count_wary_free();
            }
            self.open(claim, slab);
        }
        None
    }

    #[inline(always)]
    fn send(&self, objects: Loose) {
        if let Some(slab) = self.hand_over(objects) {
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
            if let Some(oldest) =
                partial.front().into_iter().chain(others).find(|run| !run.is(slab.0))
            {
                self.deactivate_slab(Slab(oldest));
            }
        }
    }
}
