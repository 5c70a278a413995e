//! The slow path of freeing.

use super::claim::Claim;
use super::count::Path;
use super::local::Local;
use super::node;
use super::remote::{Chain, Freed};
use super::slab::Slab;
use crate::os::arch::prefetch;
use crate::os::plain::Plain;
use crate::os::text::{Misuse, misuse};
use crate::page::{self, Kind, Run};

impl Local {
    /// Keeps `block`, which is in `run`, as a stray, if it can neither be freed to a slab of this
    /// thread nor start a batch. Writes nothing shared. What is full is sent before more joins, so
    /// that the last object freed is always at hand to be compared with the next.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline(always)]
    pub unsafe fn free_cached(&self, run: &'static Run, block: usize) -> Option<()> {
        let (slab, claim) = (Slab(run), self.front.slot(block));
        let last = self.strays.get(self.stray_count.get().wrapping_sub(1));
        if last.is_some_and(|last| last.get() == block) {
            misuse(Misuse::DoubleFree, block);
        }
        let has_place = if claim.is_open() { claim.is_for(slab) } else { self.batches.has_room() };
        // A full slab is adopted at once, and the rest of its frees take the fast path.
        if has_place || slab.remote.is_full() {
            return None;
        }
        slab.remote_object(block);
        self.keep_stray(block).inspect(|()| self.count_slow_frees(slab, 1))
    }

    #[inline(always)]
    fn keep_stray(&self, block: usize) -> Option<()> {
        self.strays.get(self.stray_count.get())?.set(block);
        self.stray_count.add(1);
        prefetch(block);
        Some(())
    }

    /// Frees `block`, which is in `run`, a slab. Aborts if it plainly is no live object.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline]
    pub unsafe fn free(&self, run: &'static Run, block: usize) {
        let slab = Slab(run);
        // SAFETY: the caller's promise.
        if unsafe {
            self.free_cached(run, block).is_some() || self.front.slot(block).push(block).is_ok()
        } {
            return;
        }
        self.count_slow_frees(slab, 1);
        if self.stray_count.get() == self.strays.len() {
            self.send_strays();
            self.make_place_for_batch(slab);
        }
        if self.free_claimed(slab, block) {
            return;
        }
        let object = slab.remote_object(block);
        if slab.remote.is_full() {
            return self.send(slab, Chain::of(object));
        }
        if self.start_batch(slab, object) {
            self.send_idle_batch();
        } else {
            self.keep_stray(block).expect("full strays were sent");
        }
    }

    fn make_place_for_batch(&self, slab: Slab) {
        self.send_idle_batch();
        let claim = self.front.slot(slab.0.start());
        if claim.is_open() && !claim.is_for(slab) {
            self.grow_table();
        }
    }

    pub(super) fn send_strays(&self) {
        for block in self.strays.iter().take(self.stray_count.get()).map(Plain::get) {
            let run = page::lookup(block).filter(|run| run.kind() == Kind::Slub);
            let slab = Slab(run.unwrap_or_else(|| misuse(Misuse::DoubleFree, block)));
            if !self.free_claimed(slab, block) {
                self.send(slab, Chain::of(slab.object(block)));
            }
        }
        self.stray_count.set(0);
    }

    /// Sends the slab's batch, if it has one. Then frees `block` if this thread owns the slab, and
    /// says whether it does.
    #[inline(always)]
    fn free_claimed(&self, slab: Slab, block: usize) -> bool {
        let claim = self.front.slot(block);
        if !claim.is_open() || !claim.is_for(slab) {
            return false;
        }
        if claim.word().head() == slab.object(block) {
            misuse(Misuse::DoubleFree, block);
        }
        // Sending may adopt the slab.
        self.send_batch(claim);
        let owned = self.front.slot(block).run.get().is_some_and(|run| run.is(slab.0));
        if owned {
            self.free_owned(slab, slab.object(block));
        }
        owned
    }

    #[inline(never)]
    fn free_owned(&self, slab: Slab, object: u16) {
        let claim = self.front.slot(slab.0.start());
        self.close(claim, slab);
        slab.take_back(Chain::of(object));
        if slab.out.get() == 0 && !slab.active.get() {
            self.unclaim(claim, slab);
            self.discard(slab);
        } else {
            self.open(claim, slab);
        }
    }

    pub(super) fn send_batch(&self, claim: &Claim) {
        self.end_batch(claim).into_iter().for_each(|(slab, objects)| self.send(slab, objects));
    }

    /// As `send_batch`, but adopts no slab, and so takes no slot of the table.
    pub(super) fn evict_batch(&self, claim: &Claim) {
        if let Some((slab, objects)) = self.end_batch(claim)
            && self.hand_over(slab, objects)
        {
            self.let_go(slab);
        }
    }

    #[inline(always)]
    fn send(&self, slab: Slab, objects: Chain) {
        if self.hand_over(slab, objects) {
            self.adopt(slab);
        }
    }

    /// Frees objects of a slab that this thread does not own. True if the slab was full, and is now
    /// frozen for the caller.
    fn hand_over(&self, slab: Slab, objects: Chain) -> bool {
        let freed = node::free(slab, objects);
        match freed {
            Freed::Adopted => slab.take_back(objects),
            Freed::Emptied => {
                self.count(Path::FreeRemovePartial);
                self.discard(slab);
            }
            Freed::Pushed | Freed::NeedsLock => {}
        }
        freed == Freed::Adopted
    }

    /// Puts a slab that was full on this thread's partial list.
    #[inline(never)]
    fn adopt(&self, slab: Slab) {
        self.count(Path::CpuPartialFree);
        let claim = if slab.out.get() == 0 { None } else { self.claim(slab) };
        let Some(claim) = claim else { return self.let_go(slab) };
        let partial = &self.shelf(slab.class()).partial;
        partial.push_back(slab.0);
        self.partials.add(1);
        self.open(claim, slab);
        if self.is_overlong() {
            match partial.front().filter(|oldest| !oldest.is(slab.0)) {
                Some(oldest) => self.drain(Slab(oldest)),
                None => self.shorten(),
            }
        }
    }
}
