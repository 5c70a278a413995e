//! The slow path of freeing.

use super::claim::Claim;
use super::count::Path;
use super::local::{Local, Shelf};
use super::node;
use super::remote::{Chain, Freed, Links};
use super::slab::Slab;
use crate::os::text::{Misuse, misuse};
use crate::page::Run;

/// Remote frees to one slab go out together, up to this many. Set by the `pipeline` pattern.
const BATCH: u16 = 64;

impl Local {
    /// Adds `block`, which is in `run`, to the batch for that slab, if there is one with room.
    /// Touches nothing shared.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline(always)]
    pub unsafe fn free_cached(&self, run: &'static Run, block: usize) -> Option<()> {
        let slab = Slab(run);
        let shelf = self.shelf(slab.class());
        shelf.batch.get().filter(|batch| batch.is(run))?;
        let object = slab.object(block);
        if shelf.batch_head.get() == object {
            misuse(Misuse::DoubleFree, block);
        }
        // A full batch is sent before this object joins, so the last one freed is always at hand.
        (shelf.batch_count.get() < BATCH.min(slab.capacity() / 4)).then_some(())?;
        slab.link(object, shelf.batch_head.get());
        shelf.batch_head.set(object);
        shelf.batch_count.set(shelf.batch_count.get() + 1);
        self.count_slow_free(shelf);
        Some(())
    }

    #[inline(always)]
    fn count_slow_free(&self, shelf: &Shelf) {
        shelf.calls.frees.add(1);
        self.count(Path::FreeSlow);
    }

    /// Frees `block`, which is in `run`, a slab. Aborts if it plainly is no live object.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline]
    pub unsafe fn free(&self, run: &'static Run, block: usize) {
        let (slab, claim) = (Slab(run), self.front.slot(block));
        let owned = || claim.run.get().is_some_and(|owned| owned.is(run));
        // SAFETY: the caller's promise.
        if unsafe { self.free_cached(run, block).is_some() || owned() && claim.push(block).is_ok() }
        {
            return;
        }
        let (object, shelf) = (slab.object(block), self.shelf(slab.class()));
        self.count_slow_free(shelf);
        if owned() {
            self.free_owned(claim, slab, object)
        } else {
            self.start_batch(shelf, slab, object)
        }
    }

    #[inline(never)]
    fn free_owned(&self, claim: &Claim, slab: Slab, object: u16) {
        self.close(claim, slab);
        if slab.head.get() == object {
            misuse(Misuse::DoubleFree, slab.address(object));
        }
        slab.take_back(Chain { head: object, tail: object, count: 1 });
        if slab.out.get() == 0 && !slab.active.get() {
            self.unclaim(claim, slab);
            self.discard(slab);
        } else {
            self.open(claim, slab);
        }
    }

    #[inline(never)]
    fn start_batch(&self, shelf: &Shelf, slab: Slab, object: u16) {
        // A batch to another slab waits on while this one is adopted.
        let same = shelf.batch.get().is_some_and(|run| run.is(slab.0));
        let chain = Chain { head: object, tail: object, count: 1 };
        if !same && slab.remote.is_full() {
            return self.send(slab, chain);
        }
        self.send_batch(shelf);
        let claim = self.front.slot(slab.0.start());
        if claim.run.get().is_some_and(|owned| owned.is(slab.0)) {
            return self.free_owned(claim, slab, object);
        }
        self.hold(shelf, slab, object);
    }

    /// Starts a batch on a shelf that has none.
    fn hold(&self, shelf: &Shelf, slab: Slab, object: u16) {
        if slab.was_last_freed(object) {
            misuse(Misuse::DoubleFree, slab.address(object));
        }
        crate::os::arch::prefetch(slab.address(object));
        shelf.batch.set(Some(slab.0));
        shelf.batch_head.set(object);
        shelf.batch_tail.set(object);
        shelf.batch_count.set(1);
    }

    pub(super) fn send_batch(&self, shelf: &Shelf) {
        let Some(run) = shelf.batch.get() else { return };
        shelf.batch.set(None);
        let (head, tail) = (shelf.batch_head.get(), shelf.batch_tail.get());
        self.send(Slab(run), Chain { head, tail, count: shelf.batch_count.get() });
    }

    fn send(&self, slab: Slab, objects: Chain) {
        match node::free(slab, objects) {
            Freed::Adopted => self.adopt(slab, objects),
            Freed::Emptied => {
                self.count(Path::FreeRemovePartial);
                self.discard(slab);
            }
            Freed::Pushed | Freed::NeedsLock => {}
        }
    }

    /// Puts a slab that was full on this thread's partial list.
    #[inline]
    fn adopt(&self, slab: Slab, objects: Chain) {
        self.count(Path::CpuPartialFree);
        slab.take_back(objects);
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
