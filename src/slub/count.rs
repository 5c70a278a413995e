//! SLUB's counters.

use crate::block::{Class, PerClass};
use crate::os::notes::notes;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

macro_rules! paths {
    ($($(#[$doc:meta])* $path:ident $name:literal,)*) => {
        /// A way through the allocator.
        #[derive(Clone, Copy)]
        pub enum Path { $($(#[$doc])* $path,)* }

        /// The kernel's names of the paths, in order.
        pub const PATH_NAMES: &[&str] = &[$($name,)*];
    };
}

paths! {
    AllocFast "ALLOC_FASTPATH",
    AllocSlow "ALLOC_SLOWPATH",
    FreeFast "FREE_FASTPATH",
    FreeSlow "FREE_SLOWPATH",
    /// The active slab had remote frees.
    AllocRefill "ALLOC_REFILL",
    CpuPartialAlloc "CPU_PARTIAL_ALLOC",
    /// A slab came from the node's list.
    AllocFromPartial "ALLOC_FROM_PARTIAL",
    AllocSlab "ALLOC_SLAB",
    AllocNodeMismatch "ALLOC_NODE_MISMATCH",
    /// The active slab was full.
    DeactivateBypass "DEACTIVATE_BYPASS",
    /// A free adopted a full slab.
    CpuPartialFree "CPU_PARTIAL_FREE",
    CpuPartialDrain "CPU_PARTIAL_DRAIN",
    /// A free emptied a slab on the node's list.
    FreeRemovePartial "FREE_REMOVE_PARTIAL",
    FreeSlab "FREE_SLAB",
    ExchangeFailed "CMPXCHG_DOUBLE_CPU_FAIL",
}

pub const PATHS: usize = PATH_NAMES.len();

zeroed_struct! {
    /// Calls for one class, by one thread or by all.
    pub struct Calls {
        pub allocs: Plain<usize>,
        pub frees: Plain<usize>,
    }
}

zeroed_struct! {
    /// A sum over threads.
    pub struct Tally {
        pub paths: [Plain<usize>; PATHS],
        pub classes: PerClass<Calls>,
    }
}

zeroed_struct! {
    /// The number of slabs in each class, as a sum that wraps. Relaxed: a statistic.
    pub struct SlabCounts {
        shards: [PerClass<AtomicU32>; 16],
    }
}

pub static SLAB_COUNTS: SlabCounts = Zeroed::ZERO;

impl SlabCounts {
    pub(super) fn add(&self, class: Class, slabs: isize) {
        notes().shared_writes.add(1);
        let shard = &self.shards[notes().number.get() % self.shards.len()];
        shard[class.index()].fetch_add(slabs as u32, Relaxed);
    }

    pub fn of(&self, class: Class) -> usize {
        let counts = self.shards.iter().map(|shard| shard[class.index()].load(Relaxed));
        (counts.fold(0, u32::wrapping_add) as i32).max(0) as usize
    }
}
