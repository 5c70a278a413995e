//! A thread's remote frees that it has not sent yet.
//!
//! Frees to one slab form a *batch*, which goes out with one locked exchange. A batch borrows the
//! slab's slot in the thread's table, as an open claim without a run. So the fast path of `free`
//! adds to it, until the claim's count has run down. The slab cannot change its class meanwhile,
//! since the batch's objects are in use as far as it knows.
//!
//! Frees that are scattered over many slabs wait in a *queue*. A locked exchange waits for all
//! earlier cache misses, so each would otherwise pay for its own.

use super::claim::Claim;
use super::loose::Loose;
use super::remote::Chain;
use super::slab::{SLAB_BYTES, Slab};
use super::word::Word;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Run};

/// The most objects in a batch. Set by the `pipeline` pattern.
const OBJECTS: u16 = 64;
const BATCHES: usize = u64::BITS as usize;
/// The length of the queue. Set by the `sweep` pattern.
const QUEUE: usize = 32;

zeroed_struct! {
    struct Batch {
        run: Link<Run>,
        tail: Plain<u16>,
        // The claim's count at the start, and when the hand last passed.
        room: Plain<u16>,
        seen: Plain<u16>,
    }
}

zeroed_struct! {
    pub(super) struct Pending {
        queued: Plain<usize>,
        queue: [Plain<usize>; QUEUE],
        // A bit for each batch that has a run.
        used: Plain<u64>,
        hand: Plain<usize>,
        batches: [Batch; BATCHES],
    }
}

impl Pending {
    /// The most slabs that these frees can keep from being released.
    pub fn pinned_slabs(&self) -> usize {
        self.queued.get() + self.used.get().count_ones() as usize
    }

    pub fn is_queue_full(&self) -> bool {
        self.queued.get() == QUEUE
    }

    /// False if the queue is full.
    ///
    /// # Safety
    /// The caller gives up `block`, if this is true.
    #[inline(always)]
    pub unsafe fn enqueue(&self, block: usize) -> bool {
        let Some(slot) = self.queue.get(self.queued.get()) else { return false };
        slot.set(block);
        self.queued.add(1);
        true
    }

    /// Empties the queue.
    pub fn dequeue_all(&self) -> impl Iterator<Item = Loose> {
        self.queue.iter().take(self.queued.take()).map(Plain::get).map(|block| {
            let run = page::lookup(block).filter(|run| run.kind() == Kind::Slub);
            // SAFETY: the block was given up to the queue, and has just left it.
            unsafe {
                Loose::one(Slab(run.unwrap_or_else(|| misuse(Misuse::DoubleFree, block))), block)
            }
        })
    }

    /// Whether the queue has a block in the slab of `block`, so that a batch is likely to fill.
    pub fn has_queued_beside(&self, block: usize) -> bool {
        self.queue.iter().any(|other| (other.get() ^ block) < SLAB_BYTES)
    }

    /// The slabs that have a batch.
    pub fn batched_slabs(&self) -> impl Iterator<Item = Slab> {
        self.batches.iter().filter_map(|batch| batch.run.get().map(Slab))
    }

    /// Starts a batch with `object`, and returns the count to open its claim with.
    pub fn start_batch(&self, slab: Slab, object: u16) -> Option<u16> {
        let index = self.used.get().trailing_ones() as usize;
        let (batch, room) =
            (self.batches.get(index)?, OBJECTS.min(slab.capacity() / 4).saturating_sub(1));
        if !slab.start_batch() {
            return None;
        }
        self.used.set(self.used.get() | 1 << index);
        batch.tail.set(object);
        batch.room.set(room);
        batch.seen.set(u16::MAX);
        batch.run.set(Some(slab.0));
        Some(room)
    }

    /// The index of the batch that holds `claim`.
    #[inline]
    pub fn batch_of(&self, claim: &Claim) -> Option<usize> {
        if claim.run.get().is_some() || self.used.get() == 0 {
            return None;
        }
        let holds = |batch: &Batch| batch.run.get().is_some_and(|run| claim.is_for(Slab(run)));
        self.batches.iter().position(holds)
    }

    /// Ends a batch, and returns its objects.
    ///
    /// # Safety
    /// Its claim has just been closed with `word`.
    #[inline]
    pub unsafe fn end_batch(&self, index: usize, word: Word) -> Loose {
        let batch = &self.batches[index];
        let slab = Slab(batch.run.get().expect("the batch is in use"));
        slab.end_batch();
        batch.run.set(None);
        self.used.set(self.used.get() & !(1 << index));
        let count = batch.room.get() - word.count() + 1;
        // SAFETY: the objects were given up to the batch, and the word leads to them.
        unsafe { Loose::new(slab, Chain { head: word.head(), tail: batch.tail.get(), count }) }
    }

    /// Moves the hand on by one. Gives the claim of the batch there if it has not grown in a whole
    /// turn.
    pub fn idle_batch(&self, claim_of: impl Fn(usize) -> &'static Claim) -> Option<&'static Claim> {
        self.hand.add(1);
        let batch = &self.batches[self.hand.get() % BATCHES];
        let claim = claim_of(batch.run.get()?.start());
        let is_idle = batch.seen.get() == claim.word().count();
        batch.seen.set(claim.word().count());
        is_idle.then_some(claim)
    }
}
