//! Freed blocks that a thread keeps at hand, and the depot behind them, after Bonwick's magazines.
//! One set of them stands in front of SLOB, genalloc and the page allocator, and a request takes
//! whichever block fits. The kernel has none there.
//!
//! | a block that the program has freed is in | which is guarded by | and leaves it |
//! |---|---|---|
//! | a magazine of the thread that freed it | the thread's mark | for a request, or when the cache is over its allowance |
//! | a parcel that the thread is packing | the thread's mark | for the depot, when the parcel is full |
//! | the depot | a lock for each home | for a thread of that home that misses, or when it is stale |
//! | its tier | the tier | merged with its neighbours, for any request |
//!
//! The magazines and the depot are counted against the process's budget.

mod bin;
mod cache;
mod depot;
mod magazines;
mod stack;
mod tiers;

pub use bin::MAX_LEN;
pub use cache::Local;
pub use depot::{DEPOT, Depot, shrink_depot};
pub use tiers::{measure, shorten_lookup};
