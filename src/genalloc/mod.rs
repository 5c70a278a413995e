//! genalloc: a bitmap of units, claimed by compare-and-exchange, with a search that can be chosen.
//!
//! There is no lock. In a `Pool`, any thread sets and clears any chunk's bits. In a `Heap`, any
//! thread clears bits, but only a chunk's holder sets them:
//!
//! | a chunk of a heap that is | is | until |
//! |---|---|---|
//! | held | with one thread, or with the reclaimer | a search in it fails, or it is let go |
//! | waiting | nowhere | frees have given it back an eighth |
//! | stacked | on its band's stack | a thread takes it |
//!
//! The kernel's `gen_pool_add`, `gen_pool_alloc_algo` and `gen_pool_free` are `Pool::add`, `alloc`
//! and `free`, and its `bitmap_set_ll` and `bitmap_clear_ll` are `Bitmap::claim` and `release`.

mod bitmap;
mod fit;
mod heap;
mod pool;

pub use bitmap::Bitmap;
pub use fit::{AlignedFit, BestFit, FirstFit, Fit, Search};
pub use heap::{HEAPS, Heap, Held, Policy, shrink};
pub use pool::{Chunk, Pool};
