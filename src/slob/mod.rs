//! SLOB: blocks of any length, first fit in address order, merged on free.
//!
//! | a span that is | is on | and |
//! |---|---|---|
//! | partly free | its shard's list for its sizes, in the bin of its largest hole | serves requests |
//! | full | no list | rejoins its list at the next free |
//! | away | no list | takes frees only, while the reclaimer returns its free pages |
//! | wholly free | | goes back to the page allocator |
//!
//! Each shard has one lock, which covers its lists and its spans' holes. A thread allocates from
//! its own shard, and any thread frees to the span's. A block's header or entry belongs to the
//! block's holder, and the units of an extent to its thread.
//!
//! The kernel's `slob_alloc`, `slob_free` and `slob_new_pages` have their names in `lists`, and its
//! `slob_page_alloc` is `Span::alloc`.

mod extent;
mod length;
mod lists;
pub mod private;
mod span;

pub use extent::Extents;
pub use length::measure;
#[cfg(any(test, feature = "unstable-internals"))]
pub use lists::validate;
pub use lists::{
    MAX_SHARDS, SHARDS, Shards, Usage, set_up, shard_of, shard_of_span, shrink,
    slob_alloc_in_any_hole, slob_free,
};
pub use span::Search;
