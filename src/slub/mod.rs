//! SLUB: slabs of equal objects without headers, and a fast path of one unlocked exchange.
//!
//! | a slab that is | has the owner | is on | and a free by another thread |
//! |---|---|---|---|
//! | active | a thread (frozen) | the thread's shelf | goes on the remote list |
//! | partial | a thread (frozen) | the thread's partial list | goes on the remote list |
//! | listed | none | the node's partial list | likewise; the last one releases the slab |
//! | full | none | no list | makes it a partial slab of that thread |
//!
//! The only lock is that of a node's list. It is held to list a slab, to take one, and for the free
//! that empties one.

mod alloc;
#[path = "pending.rs"]
mod batch;
mod claim;
mod count;
mod free;
mod local;
mod node;
mod remote;
mod slab;

use crate::os::atomic;
pub use claim::{CLOSED, DIRECT_MAX, Front, Miss};
pub use count::{PATH_NAMES, Path, Tally, Totals};
pub use local::Local;

use crate::page::Run;
use slab::Slab;

/// The size and the alignment of every slab. Links are 16-bit offsets, so none leads out of it.
pub const SLAB_BYTES: usize = 64 << 10;

/// The size of the object at `block` in `run`, a slab. Aborts if no object starts there.
#[inline]
pub fn usable_size(run: &'static Run, block: usize) -> usize {
    Slab(run).object(block);
    Slab(run).class().size()
}

/// Returns the free pages inside listed slabs, and says how many bytes went.
pub fn trim() -> usize {
    let mut bytes = 0;
    node::for_each(|slab| bytes += slab.trim());
    bytes
}

#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    node::for_each(Slab::validate);
}
