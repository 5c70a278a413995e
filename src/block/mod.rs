//! The shapes of blocks that several algorithms share: size classes for SLUB and SLAB, and headers
//! for SLOB and genalloc.

mod class;
pub mod header;

pub use class::{Class, PerClass, UNIT};
