//! genalloc: a bitmap of units, claimed by compare-and-exchange, with a search that can be chosen.

mod bitmap;
mod fit;
mod heap;
mod pool;

use crate::os::atomic;
pub use bitmap::Bitmap;
pub use fit::{AlignedFit, BestFit, FirstFit, Fit, Search};
pub use heap::{Heap, Held, MAX_SIZE, Policy};
pub use pool::{Chunk, Pool};
