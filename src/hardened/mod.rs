//! The `hardened` backend: SLUB and the page allocator, with checks at their edges.
//!
//! | a block that is | has | which is checked |
//! |---|---|---|
//! | live | a canary behind the size that was asked for, and a `trailer` | when it is freed or resized |
//! | waiting in a thread's quarantine, or ready to be drawn | only zeroes | when it is handed out |
//! | back in its slab | only zeroes, but for its link and its mark | then too, or when the slab ends |
//! | back among the free pages | only zeroes | when those are next taken |
//!
//! So a block is erased once, when it is freed, and `calloc` has nothing to do. Blocks of separate heaps
//! and of the reserve have the first of these only, and are erased.

mod calls;
mod lists;
mod trailer;

pub use calls::{alloc, alloc_quickly, check_own, free, free_quickly, resize, set_up, size};
