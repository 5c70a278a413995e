//! SLUB: slabs of equal objects without headers, and a fast path of one unlocked exchange.
//!
//! | a slab that is | has the owner | is on | and a free by another thread |
//! |---|---|---|---|
//! | active | a thread (frozen) | the thread's `ClassSlabs` | goes on the remote list |
//! | partial | a thread (frozen) | one of the thread's partial lists | goes on the remote list |
//! | listed | none | the node's partial list | likewise; the last one releases the slab |
//! | full | none | no list | makes it a partial slab of that thread |
//! | spare | a thread (frozen) | the thread's spare list | cannot come: it is empty |
//!
//! A *claim* is a slot of a thread's table, and what the fast paths work on. It stands for a frozen
//! slab, or for a batch of frees to another's. `claim` has its states.
//!
//! The only lock is that of a node's list. It is held to list a slab, to take one, and for the free
//! that empties one. Any thread uses a slab's remote word. The rest of a frozen slab is its
//! owner's, as is a `Local`; the reclaimer stands in for an owner that sleeps (see `shrink`).
//!
//! | the kernel's | is here |
//! |---|---|
//! | `kmem_cache_cpu`, `kmem_cache_node` | `ClassSlabs` with its `Claim`, `node` |
//! | `slab_alloc_node`, `do_slab_free` | `Actives::pop`, `Claim::push` |
//! | `___slab_alloc`, `__slab_free` | `Local::slab_alloc`, `Local::slab_free` |
//! | `kmem_cache_alloc_bulk`, `kmem_cache_free_bulk` | `Local::alloc_bulk`, `Local::free_bulk` |
//! | `get_partial`, `new_slab`, `discard_slab` | the same names |
//! | `put_cpu_partial`, `deactivate_slab` | the same names |
//! | `flush_cpu_slab`, `kmem_cache_shrink` | `Local::flush`, `shrink` |

mod alloc;
mod bitmap;
mod claim;
mod count;
mod erased;
mod free;
mod free_map;
mod local;
mod loose;
mod node;
mod pending;
mod pop;
mod remote;
mod shrink;
mod slab;
mod trim;
mod word;

pub use claim::{DIRECT_AT, DIRECT_MAX, FastPaths, Miss, NUDGE};
pub use count::{PATH_NAMES, Path, SLAB_COUNTS, SlabCounts, Tally};
pub use local::Local;
#[cfg(any(test, feature = "unstable-internals"))]
pub use node::validate;
pub use shrink::shrink;
pub use slab::{SLAB_BYTES, class_at, usable_size};
