//! SLUB's counters.

use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::page::{Class, PerClass};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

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

/// The number of slabs in each class. Relaxed: a statistic.
pub struct Totals;

static SLABS: PerClass<AtomicUsize> = Zeroed::ZERO;

impl Totals {
    pub(super) fn added(class: Class) {
        SLABS[class.index()].fetch_add(1, Relaxed);
    }

    pub(super) fn removed(class: Class) {
        SLABS[class.index()].fetch_sub(1, Relaxed);
    }

    pub fn slabs(class: Class) -> usize {
        SLABS[class.index()].load(Relaxed)
    }
}
