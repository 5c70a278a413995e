//! The Linux kernel's allocators as a userspace allocator: SLUB for small blocks, SLOB for medium
//! ones and a page allocator for the rest, with SLAB's object caches and genalloc's pools.
//!
//! - [`Slubmalloc`] is the global allocator; [`stats`], [`write_stats`] and [`trim`] go with it.
//! - [`Cache`] keeps objects of one type constructed between uses.
//! - [`Heap`] has blocks that are counted, bounded and thrown away together.
//! - [`Pool`] hands out ranges of memory that the caller supplies.
//!
//! It needs 64-bit Linux on x86-64 or AArch64, with glibc 2.17 or musl 1.2.1 or later.
#![cfg_attr(not(test), no_std)]
#![deny(missing_docs)]

// The layers. Each imports only from those above it, and no algorithm from another.
mod os;

#[allow(missing_docs, reason = "only the hidden module `c` exposes its items")]
mod settings;

mod page;

mod block;

mod budget;

mod genalloc;
mod slab;
mod slob;
mod slub;

mod magazine;

mod thread;

#[allow(missing_docs, reason = "only the hidden module `c` exposes its items")]
mod separate;

mod reclaim;

#[allow(missing_docs, reason = "only the hidden module `c` exposes its items")]
mod heap;

mod hardened;

#[allow(missing_docs, reason = "only the hidden module `c` exposes its items")]
mod inspect;

#[allow(missing_docs, reason = "only the hidden module `c` exposes its items")]
mod control;

mod entry;

mod api;

#[doc(hidden)]
pub mod c;
#[cfg(any(test, feature = "unstable-internals"))]
#[doc(hidden)]
pub mod model;

pub use api::{
    Cache, CacheOptions, Error, Heap, Object, Pool, Slubmalloc, stats, trim, write_stats,
};
pub use genalloc::{AlignedFit, BestFit, Bitmap, FirstFit, Fit, Search};
pub use heap::Backing;
pub use inspect::stats::Stats;
pub use settings::Format;
