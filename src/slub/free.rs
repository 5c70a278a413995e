//! The slow path of freeing.

use super::count::Path;
use super::local::{Local, Shelf};
use super::node;
use super::remote::{Chain, Freed, Links};
use super::slab::Slab;
use crate::os::arch::prefetch;
use crate::os::plain::Plain;
use crate::os::text::{Misuse, misuse};
use crate::page::{self, Kind, Run};

/// Remote frees to one slab go out together, up to this many. Set by the `pipeline` pattern.
const BATCH: u16 = 64;

impl Local {
    /// Keeps `block`, which is in `run`, to be sent with other remote frees, if there is room.
    /// Touches nothing shared. What is full is sent before more joins, so that the last object
    /// freed is always at hand to be compared with the next.
    ///
    /// # Safety
    /// The caller gives up `block`.
    #[inline(always)]
    pub unsafe fn free_cached(&self, run: &'static Run, block: usize) -> Option<()> {
        let (slab, strays) = (Slab(run), self.stray_count.get());
        let (shelf, object) = (self.shelf(slab.class()), slab.object(block));
        if self.strays.get(strays.wrapping_sub(1)).is_some_and(|last| last.get() == block) {
            misuse(Misuse::DoubleFree, block);
        }
        match shelf.batch.get()? {
            batch if batch.is(run) => Self::join_batch(shelf, slab, object)?,
            // A full slab is adopted at once, and the rest of its frees take the fast path.
            _ if slab.remote.is_full() || self.owns(slab) => return None,
            _ if slab.was_last_freed(object) => misuse(Misuse::DoubleFree, block),
            _ => {
                prefetch(block);
                self.strays.get(strays)?.set(block);
                self.stray_count.set(strays + 1);
            }
        }
        self.count_slow_free(shelf);
        Some(())
    }

    #[inline(always)]
    fn owns(&self, slab: Slab) -> bool {
        self.front.slot(slab.0.start()).run.get().is_some_and(|owned| owned.is(slab.0))
    }

    #[inline(always)]
    fn join_batch(shelf: &Shelf, slab: Slab, object: u16) -> Option<()> {
        if shelf.batch_head.get() == object {
            misuse(Misuse::DoubleFree, slab.address(object));
        }
        (shelf.batch_count.get() < BATCH.min(slab.capacity() / 4)).then_some(())?;
        slab.link(object, shelf.batch_head.get());
        shelf.batch_head.set(object);
        shelf.batch_count.set(shelf.batch_count.get() + 1);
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
        let slab = Slab(run);
        // SAFETY: the caller's promise.
        if unsafe {
            self.free_cached(run, block).is_some() || self.front.slot(block).push(block).is_ok()
        } {
            return;
        }
        self.count_slow_free(self.shelf(slab.class()));
        if self.stray_count.get() == self.strays.len() {
            self.send_strays();
        }
        self.deliver(slab, slab.object(block));
    }

    pub(super) fn send_strays(&self) {
        for block in self.strays.iter().take(self.stray_count.get()).map(Plain::get) {
            let run = page::lookup(block).filter(|run| run.kind() == Kind::Slub);
            let slab = Slab(run.unwrap_or_else(|| misuse(Misuse::DoubleFree, block)));
            self.deliver(slab, slab.object(block));
        }
        self.stray_count.set(0);
    }

    fn deliver(&self, slab: Slab, object: u16) {
        let shelf = self.shelf(slab.class());
        let batched = shelf.batch.get().is_some_and(|run| run.is(slab.0));
        if batched && Self::join_batch(shelf, slab, object).is_some() {
            return;
        }
        if !batched && slab.remote.is_full() {
            // A batch to another slab waits on.
            return self.send(slab, Chain { head: object, tail: object, count: 1 });
        }
        if batched || !self.owns(slab) {
            self.send_batch(shelf);
        }
        // Sending may have adopted this slab, or drained it.
        if self.owns(slab) { self.free_owned(slab, object) } else { self.hold(shelf, slab, object) }
    }

    #[inline(never)]
    fn free_owned(&self, slab: Slab, object: u16) {
        let claim = self.front.slot(slab.0.start());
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

    /// Starts a batch on a shelf that has none.
    fn hold(&self, shelf: &Shelf, slab: Slab, object: u16) {
        if slab.was_last_freed(object) {
            misuse(Misuse::DoubleFree, slab.address(object));
        }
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
