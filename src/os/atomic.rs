//! The atomics of the lock-free modules. The loom models compile those modules against their own.

pub use super::arch::local_add;
pub use core::sync::atomic::{AtomicU8, AtomicU64, Ordering};

/// The cheap half of a fence between two threads. It orders a store before a later load only as
/// seen by a thread that passes a [`HeavyFence`](super::fence::HeavyFence) between its own two.
#[inline(always)]
pub fn light_fence() {
    core::sync::atomic::compiler_fence(Ordering::SeqCst);
}

/// Whether an Acquire load of `word` gives less than `bound`.
#[inline(always)]
pub fn is_below(word: &AtomicU64, bound: u64) -> bool {
    super::arch::is_below(word, bound)
}

/// A load that the compiler can fold into the instruction that uses it.
///
/// # Safety
/// No other thread writes the word.
#[inline(always)]
pub unsafe fn load_own(word: &AtomicU64) -> u64 {
    // SAFETY: the caller's promise.
    unsafe { *word.as_ptr() }
}
