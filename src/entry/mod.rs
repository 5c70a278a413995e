//! The entry points. Each tries SLUB's fast path; a miss goes to the heap, or first to `modes` if
//! one is on. A mode that needs to see every call closes the fast paths, so they never ask.
//!
//! Each further step is a function of its own, and `extern "C"` so that it cannot unwind. The steps
//! then end in jumps, and the early ones need no stack frame.

pub mod cache;
mod calls;
mod choices;
mod hardened;
pub mod heaps;
mod life;
mod modes;
mod realloc;
mod room;

pub use calls::{
    aligned, alloc, exact, free, free_as, malloc, rounded_size, trim, try_fast, usable_size, zeroed,
};
pub use choices::{choose_heap, chosen_heap, count_bytes};
pub use life::stay_dormant;
pub use modes::{Block, owns, set_perturb};
pub use realloc::{realloc, realloc_aligned, realloc_without_note, resize_in_place};
