//! The `hardened` backend: SLUB and the page allocator, with checks at their edges.
//!
//! | a block that is | has | which is checked |
//! |---|---|---|
//! | live | a canary behind the size that was asked for, and a `trailer` | when it is freed or resized |
//! | waiting in a thread's quarantine, or ready to be drawn | only zeroes | when it is handed out |
//! | back in its slab | only zeroes, but for its link and its mark | then too, or before its page is purged |
//! | back among the free pages | only zeroes | when those are next taken, or before they are purged |
//!
//! So a block is erased once, when it is freed, and `calloc` has nothing to do. Blocks of separate heaps
//! and of the reserve have the first of these only, and are erased.

mod calls;
mod large;
mod lists;
mod quarantine;
mod small;
mod trailer;

pub use calls::{alloc, check_own, free, resize, set_up, size};
pub use small::{Object, alloc_or};
