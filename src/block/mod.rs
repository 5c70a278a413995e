//! The shapes of blocks, and where their lengths are kept.
//!
//! | a block of | has its length in |
//! |---|---|
//! | SLUB or SLAB | its slab's size class |
//! | SLOB or genalloc, up to 1 KiB | a header |
//! | SLOB or genalloc, longer | the side table |
//! | the page allocator | its run's descriptor, and up to 1 MiB in the side table too |

mod class;
mod colour;
pub mod header;
pub mod mark;
mod measured;
pub mod table;
pub mod whole;

pub use class::{Class, PerClass, UNIT};
pub use measured::{HEADED_MAX, Measured, PACKED_MAX, Source, last_unit, length_for, usable};
