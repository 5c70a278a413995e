//! The sums over all threads of what each counts for itself. As in the kernel, a thread's change is
//! folded in when it passes a threshold, so reading the sums costs the same among any number.

use super::parts::Folded;
use super::record::Thread;
use crate::os::plain::{Padded, Zeroed};
use core::sync::atomic::Ordering::Relaxed;

/// A thread folds a change of this many bytes. The reclaimer folds the rest as it passes.
const THRESHOLD: usize = 64 << 10;
const SHARDS: usize = 16;

/// In bytes. Each is a sum of counts that wrap, and is never shown below zero.
#[derive(Clone, Copy)]
pub struct Totals {
    /// In live blocks of SLUB and of the front end.
    pub live: usize,
    /// As in `Notes`.
    pub absent: usize,
    pub returned: usize,
    pub in_magazines: usize,
}

static SUMS: [Padded<Folded>; SHARDS] = Zeroed::ZERO;

pub fn totals() -> Totals {
    let sum = |index: usize| {
        let counts = SUMS.iter().map(|shard| shard.counts[index].load(Relaxed));
        (crate::os::view::total(counts) as isize).max(0) as usize
    };
    Totals { live: sum(0), absent: sum(1), returned: sum(2), in_magazines: sum(3) }
}

impl Thread {
    #[inline]
    fn live_bytes(&self) -> usize {
        self.slub.live_bytes().wrapping_add(self.magazines.live_bytes())
    }

    /// Brings the totals up to date with this record. Any thread may.
    #[inline(never)]
    pub fn fold(&self) {
        let now = [
            self.live_bytes(),
            self.notes.absent.get(),
            self.notes.returned.get(),
            self.magazines.kept(),
        ];
        let sums = &SUMS[self.notes.number.get() % SHARDS].counts;
        for ((folded, sum), now) in self.folded.counts.iter().zip(sums).zip(now) {
            if folded.load(Relaxed) != now {
                sum.fetch_add(now.wrapping_sub(folded.swap(now, Relaxed)), Relaxed);
            }
        }
    }

    #[inline]
    pub fn fold_if_due(&self) {
        let change = |index: usize, now: usize| {
            (now.wrapping_sub(self.folded.counts[index].load(Relaxed)) as isize).unsigned_abs()
        };
        if change(0, self.live_bytes()).max(change(1, self.notes.absent.get())) >= THRESHOLD {
            self.notes.shared_writes.add(1);
            self.fold();
        }
    }
}
