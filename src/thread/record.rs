//! A thread's record: all its caches and counters. Records are never freed; a new thread takes over
//! one that an earlier thread left, caches and counters included, so sums over records are exact.

use super::bounds::Bounds;
use super::reach::Reach;
use crate::os::notes::Notes;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::settings::settings;
use crate::slab::CacheSlot;
use crate::slab::general::Arrays;
use crate::{genalloc, magazine, page, slub};
use core::sync::atomic::{AtomicU32, AtomicU64};

zeroed_struct! {
    /// `reach` says who may write the caches. The other fields are their thread's, unless they say
    /// otherwise.
    #[repr(align(64))]
    pub struct Thread {
        // These three begin as `FastPaths` does.
        pub reach: Reach,
        pub(super) bounds: Bounds,
        pub slub: slub::Local,
        // How many calls an allocation counts as, towards the next look at the clock.
        pub(super) call_weight: Plain<usize>,
        pub notes: Notes,
        // Taken for one call only.
        pub(super) borrowed: Plain<bool>,
        // It holds `life`.
        pub(super) watched: Plain<bool>,
        pub(super) forking: Plain<bool>,
        was_given_back: Plain<bool>,

        // The generation of the process in which a thread took the record for good, or zero.
        pub(super) generation: Plain<u32>,
        pub number: Plain<usize>,
        // What the thread's TLS word becomes when it gives the record back.
        pub(super) resume: Plain<usize>,
        pub node: Plain<usize>,
        // When it last looked at the clock and how long after the time before, how often it has,
        // for how many more calls it looks at each, and the most live bytes that it has seen since.
        pub(super) looked_at: Plain<u64>,
        pub(super) paused_ms: Plain<u64>,
        pub looks: Plain<usize>,
        pub(super) vigil: Plain<usize>,
        pub(super) most_live: Plain<usize>,
        // Hints that reclaimers write: `looks` when one last came by, whether the record has been
        // used since it was last emptied, whether it seems to sleep, whether it is to give up
        // everything, and the passes in which it is to give up what it has not used and what others
        // use.
        pub seen_looks: Plain<usize>,
        pub has_caches: Plain<bool>,
        pub is_dormant: Plain<bool>,
        pub is_wanted: Plain<bool>,
        pub aging_pass: Plain<u32>,
        pub sharing_pass: Plain<u32>,
        // The last aging pass that it has begun, how many it has, and the cached bytes still to go.
        pub aged_pass: Plain<u32>,
        pub agings: Plain<usize>,
        pub bytes_to_age: Plain<usize>,
        // The profiler's bytes until the next sample.
        pub until_sample: Plain<usize>,
        // The guard's calls until the next block, which may be below zero; SLUB's count of fast
        // calls when it last looked; and the calls still to see while the thread is trapped.
        pub until_guard: Plain<usize>,
        pub fast_calls_seen: Plain<usize>,
        pub trapped_for: Plain<usize>,
        random: Plain<u64>,
        all_link: AtomicU64,
        idle_link: AtomicU64,
        // A robust `pthread_mutex_t` that the thread holds, so that the kernel marks its death.
        pub(super) life: [AtomicU32; 12],
        pub magazines: magazine::Local,
        pub chunks: genalloc::Held,
        pub arrays: Arrays,
        pub slots: [CacheSlot; 64],
    }
}

impl Node for Thread {
    fn below(&self) -> &AtomicU64 {
        &self.all_link
    }
}

/// A record on the idle stack.
#[repr(transparent)]
struct Idle(Thread);

impl Node for Idle {
    fn below(&self) -> &AtomicU64 {
        &self.0.idle_link
    }
}

pub static THREADS: Stack<Thread> = Zeroed::ZERO;
static IDLE: Stack<Idle> = Zeroed::ZERO;

impl Thread {
    /// Every record, newest first.
    pub fn all() -> impl Iterator<Item = &'static Thread> {
        THREADS.iter()
    }

    /// How many records there are.
    pub fn count() -> usize {
        Thread::all().next().map_or(0, |newest| newest.number.get())
    }

    /// The records after this one in [`Thread::all`].
    pub(super) fn older(&'static self) -> impl Iterator<Item = &'static Thread> {
        Stack::from_node(Some(self)).skip(1)
    }

    pub(super) fn take_idle() -> Option<&'static Thread> {
        core::iter::from_fn(|| IDLE.pop())
            .map(|idle| &idle.0)
            .find(|thread| !thread.reach.is_lost())
    }

    pub(super) fn make_idle(&'static self) {
        self.generation.set(0);
        self.was_given_back.set(true);
        // SAFETY: `Idle` is a transparent wrapper.
        IDLE.push(unsafe { &*(self as *const Thread).cast::<Idle>() });
    }

    pub fn is(&self, other: &Thread) -> bool {
        core::ptr::eq(self, other)
    }

    /// Whether any thread that had this record has given it back.
    pub fn has_outlived_a_thread(&self) -> bool {
        self.was_given_back.get()
    }

    /// The next of the thread's random numbers.
    pub fn next_random(&self) -> u64 {
        let state = self
            .random
            .get()
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(self.ticket() | 1);
        self.random.set(state);
        (state ^ state >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Its number as a reclaimer, for `Reach`.
    pub fn ticket(&self) -> u64 {
        self as *const Thread as u64
    }

    /// The thread's node. One that has moved gives up its caches, but for SLUB's, which notices
    /// itself.
    #[inline(always)]
    pub fn home(&self) -> usize {
        #[cold]
        fn ask(thread: &Thread) -> usize {
            let node = page::current_node();
            if node != thread.node.get() {
                thread.flush_all_but_slub(usize::MAX);
                thread.node.set(node);
                thread.bounds.set(node);
            }
            node
        }
        if settings().nodes == 1 { 0 } else { ask(self) }
    }

    /// Gives up the chunks and the array caches.
    pub fn flush_arrays_and_chunks(&self) {
        genalloc::HEAPS[self.node.get()].let_go(&self.chunks);
        self.arrays.flush();
    }

    /// Empties the caches other than SLUB's, with up to `blocks` blocks from the magazines. True if
    /// that was all of them.
    pub fn flush_all_but_slub(&self, blocks: usize) -> bool {
        self.flush_arrays_and_chunks();
        for slot in self.slots.iter().filter(|slot| slot.cache.get() != 0) {
            slot.cache.set(0);
            if let Some(holder) = slot.holder.get() {
                holder.let_go();
            }
        }
        self.magazines.flush(blocks)
    }

    /// Empties all the caches. For the thread itself.
    pub fn flush(&self) {
        self.slub.flush();
        self.flush_all_but_slub(usize::MAX);
    }

    /// About how many bytes emptying the caches would give up.
    pub fn reclaimable(&self) -> usize {
        self.slub.reclaimable() + self.magazines.kept() + self.arrays.charged()
    }
}
