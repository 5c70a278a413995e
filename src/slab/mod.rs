//! SLAB: caches of objects that stay constructed while they are free.
//!
//! | a slab that is | is on its cache's | and |
//! |---|---|---|
//! | full | full list | |
//! | partial | partial list | is used first |
//! | free | free list | stays until it is reaped |
//! | away | full list | takes frees only, while the reclaimer returns its free pages |
//!
//! Each cache has one lock, which covers its lists and its slabs' indices. An array cache belongs
//! to one thread at a time, and takes no lock.
//!
//! | the kernel's | is here |
//! |---|---|
//! | `kmem_cache`, `array_cache` | `Cache`, `ArrayCache` |
//! | `cache_alloc_refill`, `cache_flusharray` | `ArrayCache::refill`, `general::flush_array` |
//! | `cache_grow_begin`, `cache_grow_end` | `Cache::grow_begin`, `Cache::grow_end` |
//! | `free_block`, `cache_reap` | `Cache::free_block`, `Cache::reap` |

mod array;
mod cache;
pub mod general;

pub use array::{ArrayCache, CacheSlot, Holder};
pub use cache::{Cache, MAX_SIZE, Slab, Usage};
