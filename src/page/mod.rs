//! The page allocator, which every backend shares: runs of pages, their descriptors, and the way
//! from any address to a descriptor.
//!
//! | a page that is | is in | and |
//! |---|---|---|
//! | in use | a run with a holder | its `Dirty` bit says what it was when it was handed out |
//! | dirty | a free run of its arena | may be resident, and is reused first |
//! | lazy | likewise | is dirty, and the kernel may take it: see [`free_lazily`] |
//! | refused | likewise | counts as clean, and becomes dirty when it is handed out: it may be locked |
//! | clean | a free run of its arena | is zero and not resident |
//! | in transit | no run | is with a thread that is making a system call about it |
//!
//! Each arena has one lock, which covers its free runs and its spare descriptors. No system call is
//! made under it: a thread takes the pages out, unlocks, calls, and puts them back. The holder of a
//! run has its descriptor's links and payload. Anyone may read the map and any descriptor.
//!
//! When free pages go back is not decided here: the reclaimer calls [`purge`].
//!
//! In the kernel's words, [`alloc`] is `alloc_pages`, [`free`] is `__free_pages`, [`lookup`] is
//! `virt_to_page`, and `Arena::give` merges as `__free_one_page` does.

mod alloc;
mod arena;
mod arenas;
mod contents;
pub mod direct;
mod erased;
mod filling;
mod frames;
mod huge;
mod list;
mod map;
pub mod meta;
mod numa;
mod purge;
mod region;
mod resize;
mod run;
pub mod side;
mod unmap;

pub use alloc::{DENSE_MAX, MAX_REQUEST, Order, alloc, free};
pub use arena::Usage;
#[cfg(any(test, feature = "unstable-internals"))]
pub use arenas::validate;
pub use arenas::{
    ARENAS, Arenas, below_limit, cpus, crowding, fall_under_limit, first_shard, set_up,
    take_low_water, usage, used_lately,
};
pub use contents::{clean_pages, clear, clear_reused, move_out};
pub use erased::{check_erased, check_erased_if_used, erase, note_used};
pub use filling::{forget_use, note_use};
pub use frames::back_if_filled;
pub use huge::{break_up, is_in_huge_page};
pub use list::{BINS, Bins, List, bin_of, least_in_bin};
pub use map::{
    ROOT, STEP, for_each_owned, get as lookup, keep_mapped, owns, prepare_side_table, side_entry,
};
pub use numa::current_node;
pub use purge::{Breaking, free_lazily, purge, release_huge_pages, retry_refused};
pub use region::{is_keeping_pages, keep_pages};
pub use resize::resize;
pub use run::{Kind, Payload, Run};
pub use unmap::unmap_free;
