//! The Rust interface.

mod cache;
mod error;
mod global;
mod heap;
mod pool;

pub use cache::{Cache, CacheOptions, Object};
pub use error::Error;
pub use global::{Slubmalloc, stats, trim, write_stats};
pub use heap::Heap;
pub use pool::Pool;
