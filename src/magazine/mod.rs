//! Freed blocks that a thread keeps at hand, and the depot behind them, after Bonwick's magazines.
//! One mechanism stands in front of SLOB, genalloc and the page allocator. The kernel has none
//! there.
//!
//! A block that the program has freed is in one of the thread's magazines, in the depot, or back
//! with its tier. A thread's magazines take no lock; each bin of the depot has one, which is held
//! to move some blocks in or out. Both are counted against the process's budget.

mod cache;
mod depot;
mod magazines;
mod stack;

pub use cache::{Local, shrink_depots};
pub use depot::{DEPOTS, Depots};
pub use stack::{MAX_SIZE, TABLED};
