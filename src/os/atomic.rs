//! The atomics of the lock-free modules. The loom models compile those modules against their own.

pub use core::sync::atomic::{AtomicU64, Ordering};

/// The cheap half of a fence between two threads. It orders a store before a later load only as
/// seen by a thread that waits out [`grace_period`](super::sys::grace_period) in between its own
/// two.
#[inline(always)]
pub fn light_fence() {
    core::sync::atomic::compiler_fence(Ordering::SeqCst);
}
