//! The parts of a thread's record that are no caches.

use crate::os::plain::{Plain, zeroed_struct};
use crate::os::watch::Watch;
use core::sync::atomic::{AtomicU64, AtomicUsize};

zeroed_struct! {
    /// On what terms a thread has the record. That thread writes it, or whoever finds it dead.
    pub struct Life {
        // Taken for one call only.
        pub(super) is_borrowed: Plain<bool>,
        pub(super) is_forking: Plain<bool>,
        pub(super) was_given_back: Plain<bool>,
        // The generation of the process in which a thread took the record for good, or zero; and
        // that in which any thread last had it.
        pub(super) generation: Plain<u32>,
        pub(super) used_in: Plain<u32>,
        // What the thread's TLS word becomes when it gives the record back.
        pub(super) resume: Plain<usize>,
        pub(super) idle_link: AtomicU64,
        pub(super) watch: Watch,
    }
}

zeroed_struct! {
    /// Only the record's thread uses it.
    pub struct Pace {
        // How many calls an allocation counts as, towards the next look.
        pub(super) call_weight: Plain<usize>,
        // When it last looked, how often it has, and for how many more calls it polls.
        pub(super) looked_at: Plain<u64>,
        pub(super) looks: Plain<usize>,
        pub(super) polls_left: Plain<usize>,
        // The most bytes that it has had live in the front end since it last freed much.
        pub(super) most_live: Plain<usize>,
        // It has freed much since it last looked in an allocation.
        pub(super) is_freeing: Plain<bool>,
        // What it can still spare after its last pause.
        pub(super) spare_us: Plain<u64>,
    }
}

zeroed_struct! {
    /// How far a thread has got with what reclaimers have asked of it. Only that thread uses it.
    pub struct Aging {
        // A bit for each `Reason`.
        pub reasons: Plain<u8>,
        // The number of the pass over its slabs, or zero before that has begun.
        pub pass: Plain<u32>,
        // How often it has been asked for reasons of age, and the cached bytes still to go.
        pub rounds: Plain<usize>,
        pub bytes_left: Plain<usize>,
    }
}

zeroed_struct! {
    /// A record's place on the roll of those that may have caches.
    pub struct RollEntry {
        pub(super) link: AtomicU64,
        // Belongs to whoever has the record. It stays true while a reclaimer has it from the roll.
        pub(super) is_enrolled: Plain<bool>,
        // These belong to that reclaimer: when the owner was asked, by the fine clock and by the
        // coarse one.
        pub(super) asked_at_us: Plain<u64>,
        pub(super) asked_at_ms: Plain<u64>,
    }
}

zeroed_struct! {
    /// What has been folded into the totals: the fields of `Totals`, in order. Relaxed: statistics.
    pub struct Folded {
        pub(super) counts: [AtomicUsize; 4],
    }
}

zeroed_struct! {
    /// What the program has asked for this thread alone. Only that thread writes it.
    pub struct Choices {
        // The address of the heap for its plain requests and that heap's number, or zeroes.
        pub heap: [Plain<usize>; 2],
        pub counts_bytes: Plain<bool>,
        // Nothing else keeps its fast paths closed.
        pub(super) counts_quickly: Plain<bool>,
        // The usable bytes that it has allocated and freed since it began to count.
        pub allocated: Plain<usize>,
        pub freed: Plain<usize>,
    }
}

impl Choices {
    pub(super) fn forget(&self) {
        self.counts_bytes.set(false);
        [&self.heap[0], &self.allocated, &self.freed].iter().for_each(|word| word.set(0));
    }
}

zeroed_struct! {
    /// The state of the profiler and the guard. Only the record's thread uses it.
    pub struct Sampling {
        // The interval and the rate that the counts below were drawn for.
        pub interval: Plain<usize>,
        pub guard_rate: Plain<usize>,
        // The profiler's bytes until the next sample.
        pub until_sample: Plain<usize>,
        // The guard's calls until the next block, which may be below zero; SLUB's count of fast
        // calls when it last looked; and the calls still to see while the thread is trapped.
        pub until_guard: Plain<usize>,
        pub fast_calls_seen: Plain<usize>,
        pub trapped_for: Plain<usize>,
        // The part of the thread's own stack that walks have seen so far; zeroes before the first.
        pub stack: [Plain<usize>; 2],
        pub(super) random: Plain<u64>,
    }
}

zeroed_struct! {
    /// The free blocks that the hardened backend keeps from their tiers. It is guarded as the caches are.
    pub struct Withheld {
        // The address of that backend's lists of them, or zero.
        pub lists: Plain<usize>,
        // The same, but zero again in the child of a `fork`, and once the thread has moved to another node.
        pub prepared: Plain<usize>,
        pub bytes: Plain<usize>,
    }
}
