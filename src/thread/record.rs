//! A thread's record: all its caches and counters. Records are never freed; a new thread takes
//! over one that an earlier thread left, counters included, so sums over records are exact.

use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::signal_fence;
use crate::os::stack::{Node, Stack};
use crate::page::{PerClass, Stash};
use crate::slab::Magazine;
use crate::{genalloc, slub};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Release};

pub(super) const OUTSIDE: u8 = 0;
/// On a slow path, where it may hold a lock.
pub(super) const INSIDE: u8 = 1;
/// Working on its own record alone, which need not wait for a `fork`.
pub(super) const BRIEF: u8 = 2;

/// The tiers that count their blocks in the record. SLUB and SLAB count by class.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tier {
    Slob,
    Genalloc,
    Page,
}

zeroed_struct! {
    pub struct Served {
        pub allocs: Plain<usize>,
        pub frees: Plain<usize>,
        // Allocated less freed, wrapping: a thread may free more than it allocates.
        pub bytes: Plain<usize>,
    }
}

// SAFETY: an integer.
unsafe impl Zeroed for AtomicU32 {}

zeroed_struct! {
    /// A magazine of an object cache. It stays with the cache, and one thread at a time holds it.
    pub struct Holder {
        link: AtomicU64,
        pub held: AtomicU32,
        pub magazine: Magazine,
    }
}

impl Holder {
    pub fn let_go(&self) {
        // Release pairs with the Acquire in `ObjectCache::idle_holders`.
        self.held.store(0, Release);
    }
}

impl Node for Holder {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

zeroed_struct! {
    /// The magazine that a thread holds for the object cache at address `cache`.
    pub struct Slot {
        pub cache: Plain<usize>,
        pub holder: Link<Holder>,
    }
}

zeroed_struct! {
    /// Only its thread writes it, or a thread that has found its thread gone.
    #[repr(C, align(64))]
    pub struct Thread {
        // `OUTSIDE`, `INSIDE` or `BRIEF`.
        pub(super) mark: Plain<u8>,
        // Inside, but asleep on a lock.
        pub(super) asleep: Plain<bool>,
        // Taken for one call only.
        pub(super) borrowed: Plain<bool>,
        // It holds `life`.
        pub(super) watched: Plain<bool>,
        pub(super) forking: Plain<bool>,
        // Left by a thread that a `fork` did not copy, with its caches still full.
        pub(super) unflushed: Plain<bool>,
        // The generation of the process in which a thread took the record for good, or zero.
        pub(super) generation: Plain<u32>,
        // What `medium` takes without further checks: requests of `stash_from` bytes and up to
        // `stash_span` more, and blocks from runs with this `Run::key`. Nothing while debugging.
        pub(super) stash_key: Plain<u16>,
        pub(super) stash_from: Plain<usize>,
        pub(super) stash_span: Plain<usize>,
        // Likewise for `magazines`: requests below `magazine_end`, and this key.
        pub(super) magazine_key: Plain<u16>,
        pub(super) magazine_end: Plain<usize>,
        pub(super) number: Plain<usize>,
        // What the thread's TLS word becomes when it gives the record back.
        pub(super) resume: Plain<usize>,
        pub(super) node: Plain<usize>,
        // The profiler's bytes until the next sample, and its random state.
        pub until_sample: Plain<usize>,
        pub random: Plain<u64>,
        // The calls that got past the stashes, and the bytes taken from each tier, stashed or live.
        pub(super) tiers: [Served; 3],
        all_link: AtomicU64,
        idle_link: AtomicU64,
        // A robust `pthread_mutex_t` that the thread holds, so that the kernel marks its death.
        pub(super) life: [AtomicU32; 12],
        pub(super) medium: Stash,
        pub(super) runs: Stash,
        pub slub: slub::Local,
        pub(super) chunks: genalloc::Held,
        pub magazines: PerClass<Link<Magazine>>,
        pub(super) slots: [Slot; 64],
    }
}

impl Node for Thread {
    fn below(&self) -> &AtomicU64 {
        &self.all_link
    }
}

/// A record on the idle stack.
#[repr(transparent)]
pub(super) struct Idle(pub Thread);

impl Node for Idle {
    fn below(&self) -> &AtomicU64 {
        &self.0.idle_link
    }
}

static ALL: Stack<Thread> = Zeroed::ZERO;
static IDLE: Stack<Idle> = Zeroed::ZERO;

impl Thread {
    /// Every record, newest first.
    pub fn all() -> impl Iterator<Item = &'static Thread> {
        ALL.iter()
    }

    /// The records after this one in [`Thread::all`].
    pub(super) fn older(&'static self) -> impl Iterator<Item = &'static Thread> {
        Stack::from_node(Some(self)).skip(1)
    }

    pub(super) fn register(&'static self) {
        ALL.push(self);
    }

    pub(super) fn take_idle() -> Option<&'static Thread> {
        IDLE.pop().map(|idle| &idle.0)
    }

    pub(super) fn make_idle(&'static self) {
        self.generation.set(0);
        IDLE.push(self.as_idle());
    }

    pub(super) fn as_idle(&'static self) -> &'static Idle {
        // SAFETY: `Idle` is a transparent wrapper.
        unsafe { &*(self as *const Thread).cast::<Idle>() }
    }

    #[inline(always)]
    pub(super) fn set_mark(&self, mark: u8) {
        signal_fence();
        self.mark.set(mark);
        signal_fence();
    }

    pub fn is(&self, other: &Thread) -> bool {
        core::ptr::eq(self, other)
    }

    /// The bytes in the thread's stashes.
    pub fn stashed(&self) -> usize {
        self.medium.bytes() + self.runs.bytes()
    }

    #[inline(always)]
    pub(super) fn count_alloc(&self, tier: Tier, bytes: usize) {
        self.tiers[tier as usize].allocs.add(1);
        self.tiers[tier as usize].bytes.add(bytes);
    }

    /// What the thread has had from a tier.
    pub fn served(&self, tier: Tier) -> Served {
        let (own, served) = (&self.tiers[tier as usize], Served::ZERO);
        let medium = Some(&self.medium).filter(|_| tier == super::route::medium_tier());
        let stash = if tier == Tier::Page { Some(&self.runs) } else { medium };
        let (takes, puts, bytes) =
            stash.map_or((0, 0, 0), |s| (s.takes.get(), s.puts.get(), s.bytes()));
        served.allocs.set(own.allocs.get() + takes);
        served.frees.set(own.frees.get() + puts);
        served.bytes.set(own.bytes.get().wrapping_sub(bytes));
        served
    }
}
