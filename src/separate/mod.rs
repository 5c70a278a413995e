//! Separate heaps: blocks that can be counted, bounded and thrown away together.
//!
//! A heap has SLOB spans and runs of the page allocator to itself, under one lock. Their kinds keep
//! the fast paths and the threads' caches away from them, so a process without such heaps pays
//! nothing, and all that is in a heap is in its own runs.
//!
//! | a heap that is | serves requests | and becomes |
//! |---|---|---|
//! | live | yes | orphaned or ending, when the program gives it up |
//! | orphaned | no, but its blocks stay | ending, once the last is freed |
//! | ending | no | unused, once nothing holds it: its runs then go |
//! | forsaken | no | ending, at the reclaimer's next pass. Its last holder could not enter |
//! | unused | no | live, as a new heap |
//!
//! The program's handle *holds* a heap, and so do each free that has been put off and a reclaimer
//! that is at work on it.

mod blocks;
mod ending;
mod recent;
mod record;
mod supply;

pub use blocks::{Wanted, usable_size};
pub use ending::shrink;
pub use record::{Figures, HEAPS, Heap};
pub use supply::Supplier;
