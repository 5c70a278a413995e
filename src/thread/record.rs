//! A thread's record: all its caches and counters. Records are never freed; a new thread takes over
//! one that an earlier thread left, caches and counters included, so sums over records are exact.

use super::bounds::Bounds;
use super::parts::{Aging, Choices, Folded, Life, Pace, RollEntry, Sampling, Withheld};
use super::reach::Reach;
use crate::os::notes::Notes;
use crate::os::plain::{Plain, Zeroed};
use crate::os::stack::{Node, Stack};
use crate::os::view::Viewable;
use crate::settings::{Tier, settings};
use crate::slab::CacheSlot;
use crate::slab::general::Arrays;
use crate::{genalloc, magazine, page, slub};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use once_cell::race::OnceRef;

/// `reach` says who may write the caches, and each other part says who may write it.
#[repr(C, align(64))]
pub struct Thread {
    // These three begin as `FastPaths` does.
    pub reach: Reach,
    pub(super) bounds: Bounds,
    pub slub: slub::Local,
    pub pace: Pace,
    pub notes: Notes,
    pub node: Plain<usize>,
    pub(super) life: Life,
    pub aging: Aging,
    pub sampling: Sampling,
    pub choices: Choices,
    pub withheld: Withheld,
    pub(super) roll: RollEntry,
    pub(super) folded: Folded,
    all_link: AtomicU64,
    pub magazines: magazine::Local,
    pub chunks: genalloc::Held,
    pub arrays: Arrays,
    pub slots: [CacheSlot; 64],
}

// SAFETY: it consists of atomic integers and pointers.
unsafe impl Viewable for Thread {}

/// Room for a record. Zeroes are no record yet: its fast paths would follow null pointers.
#[repr(transparent)]
pub(super) struct Blank(Thread);

// SAFETY: the fields are atomic integers and pointers, and only `start` leads to them.
unsafe impl Zeroed for Blank {}

impl Blank {
    /// The record, which the first call prepares. The caller has it to itself.
    pub(super) fn start(&'static self) -> &'static Thread {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let thread = &self.0;
        if thread.notes.number.get() == 0 {
            let [(small, small_end), _] = settings().tiers();
            let direct_end = if small == Tier::Slub { small_end } else { 0 };
            thread.slub.start(direct_end.saturating_sub(1).min(slub::DIRECT_MAX));
            thread.bounds.set(0);
            // Relaxed: it only has to differ.
            thread.notes.number.set(COUNT.fetch_add(1, Relaxed) + 1);
            thread.notes.shard.set(page::first_shard(thread.notes.number.get()));
            THREADS.push(thread);
        }
        thread
    }

    pub(super) fn is(&self, thread: &Thread) -> bool {
        self.0.is(thread)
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
        &self.0.life.idle_link
    }
}

/// The hardened backend's way to free what a record withholds.
pub static RELEASE_WITHHELD: OnceRef<'static, fn(&Thread)> = OnceRef::new();
pub static THREADS: Stack<Thread> = Zeroed::ZERO;
static IDLE: Stack<Idle> = Zeroed::ZERO;

impl Thread {
    /// Every record, newest first.
    pub fn all() -> impl Iterator<Item = &'static Thread> {
        THREADS.iter()
    }

    /// Where a record has its link to the next, and its byte for a nudge.
    pub const LINK_AT: usize = core::mem::offset_of!(Thread, all_link);
    pub const NUDGE_AT: usize = core::mem::offset_of!(Thread, slub.fast) + slub::NUDGE.0;

    /// The id of the thread that has the record for good. The first of a process may give 0, or the
    /// id that it had before a `fork`.
    pub fn id(&self) -> Option<u32> {
        (self.life.generation.get() != 0).then(|| self.life.watch.thread_id())
    }

    /// The free bytes in its caches.
    pub fn cached(&self) -> usize {
        self.slub
            .cached()
            .wrapping_add(self.magazines.kept())
            .wrapping_add(self.arrays.charged())
            .wrapping_add(self.withheld.bytes.get())
    }

    /// How many records there are.
    pub fn count() -> usize {
        Thread::all().next().map_or(0, |newest| newest.notes.number.get())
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
        self.life.generation.set(0);
        self.life.was_given_back.set(true);
        // SAFETY: `Idle` is a transparent wrapper.
        IDLE.push(unsafe { &*(self as *const Thread).cast::<Idle>() });
    }

    pub fn is(&self, other: &Thread) -> bool {
        core::ptr::eq(self, other)
    }

    /// Whether any thread that had this record has given it back.
    pub fn has_outlived_a_thread(&self) -> bool {
        self.life.was_given_back.get()
    }

    /// The next of the thread's random numbers.
    pub fn next_random(&self) -> u64 {
        let state = self
            .sampling
            .random
            .get()
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(self.ticket() | 1);
        self.sampling.random.set(state);
        (state ^ state >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Its number as the holder of other records.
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
                thread.withheld.prepared.set(0);
            }
            node
        }
        if settings().nodes == 1 { 0 } else { ask(self) }
    }

    /// Has the calling thread, which is inside, free the blocks that this record withholds.
    #[inline]
    pub fn release_withheld(&self) {
        if self.withheld.bytes.get() != 0
            && let Some(release) = RELEASE_WITHHELD.get()
        {
            release(self);
        }
    }

    /// Gives up the chunks and the array caches.
    pub fn flush_arrays_and_chunks(&self) {
        genalloc::HEAPS[self.node.get()].let_go(&self.chunks);
        self.arrays.flush();
    }

    /// Empties the caches other than SLUB's, with up to `blocks` blocks from the magazines. True if
    /// that was all of them.
    pub fn flush_all_but_slub(&self, blocks: usize) -> bool {
        self.release_withheld();
        self.flush_arrays_and_chunks();
        for slot in self.slots.iter().filter(|slot| slot.cache.get() != 0) {
            slot.cache.set(0);
            if let Some(holder) = slot.holder.get() {
                holder.let_go();
            }
        }
        self.magazines.flush(blocks)
    }

    /// Gives up the caches, but no more than `slabs` partial slabs and `blocks` blocks. True if
    /// that was all. For the thread itself.
    pub fn drain(&self, slabs: usize, blocks: usize) -> bool {
        self.release_withheld();
        self.slub.flush(slabs) & self.flush_all_but_slub(blocks)
    }

    /// Empties all the caches. For the thread itself.
    pub fn flush(&self) {
        self.drain(usize::MAX, usize::MAX);
    }

    /// About how many bytes emptying the caches would give up.
    pub fn reclaimable(&self) -> usize {
        self.slub.reclaimable()
            + self.magazines.kept()
            + self.arrays.charged()
            + self.withheld.bytes.get()
    }
}
