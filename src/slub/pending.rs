//! Remote frees to one slab, gathered to go out with one locked exchange.
//!
//! A batch borrows the slab's slot in the thread's table, as an open claim without a run. So the
//! fast path of `free` adds to it, until the claim's count has run down. The slab cannot change its
//! class meanwhile, since the batch's objects are in use as far as it knows.

use super::claim::Claim;
use super::count::{Path, Tally};
use super::local::Local;
use super::remote::Chain;
use super::slab::Slab;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::page::Run;

/// The most objects in a batch. Set by the `pipeline` pattern.
const OBJECTS: u16 = 64;
/// The most batches, and so the most slabs that a sleeping thread keeps from being released.
const BATCHES: usize = u64::BITS as usize;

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
    pub(super) struct Batches {
        // A bit for each batch that has a run.
        used: Plain<u64>,
        hand: Plain<usize>,
        all: [Batch; BATCHES],
    }
}

impl Batches {
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.used.get() != u64::MAX
    }

    /// The slabs that have a batch.
    pub fn slabs(&self) -> impl Iterator<Item = Slab> {
        self.all.iter().filter_map(|batch| batch.run.get().map(Slab))
    }
}

impl Local {
    /// Starts a batch with `object`; false if the slab's slot, or every batch, is taken.
    pub(super) fn start_batch(&self, slab: Slab, object: u16) -> bool {
        let (claim, used) = (self.front.slot(slab.0.start()), self.batches.used.get());
        let index = used.trailing_ones() as usize;
        let Some(batch) = self.batches.all.get(index).filter(|_| !claim.is_open()) else {
            return false;
        };
        let room = OBJECTS.min(slab.capacity() / 4).saturating_sub(1);
        self.batches.used.set(used | 1 << index);
        batch.tail.set(object);
        batch.room.set(room);
        batch.seen.set(u16::MAX);
        claim.open(slab, object, room);
        batch.run.set(Some(slab.0));
        true
    }

    /// Ends the batch that holds `claim`, if one does, and returns what the caller must send.
    #[inline]
    pub(super) fn end_batch(&self, claim: &Claim) -> Option<(Slab, Chain)> {
        (claim.is_open() && claim.run.get().is_none()).then_some(())?;
        let holds = |batch: &Batch| batch.run.get().is_some_and(|run| claim.is_for(Slab(run)));
        let index = self.batches.all.iter().position(holds)?;
        let (batch, word) = (&self.batches.all[index], claim.close());
        let (slab, joined) = (Slab(batch.run.get()?), batch.room.get() - word.count());
        batch.run.set(None);
        self.batches.used.set(self.batches.used.get() & !(1 << index));
        self.count_slow_frees(slab, joined.into());
        Some((slab, Chain { head: word.head(), tail: batch.tail.get(), count: joined + 1 }))
    }

    /// Moves the hand on by one, and sends the batch there if it has not grown in a whole turn.
    pub(super) fn send_idle_batch(&self) {
        self.batches.hand.add(1);
        let batch = &self.batches.all[self.batches.hand.get() % BATCHES];
        let Some(run) = batch.run.get() else { return };
        let claim = self.front.slot(run.start());
        if batch.seen.get() == claim.word().count() {
            self.send_batch(claim);
        } else {
            batch.seen.set(claim.word().count());
        }
    }

    /// Adds the frees that only the batches' claims have counted so far.
    pub(super) fn add_batches_to(&self, tally: &Tally) {
        for batch in &self.batches.all {
            let Some(slab) = batch.run.get().map(Slab) else { continue };
            let Some(claim) = Claim::in_table(self.front.claims(), slab) else { continue };
            let joined = batch.room.get().saturating_sub(claim.word().count()).into();
            tally.paths[Path::FreeSlow as usize].add(joined);
            tally.classes[slab.class().index()].frees.add(joined);
        }
    }
}
