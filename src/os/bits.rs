//! Rounding, and hints to the compiler.

use core::sync::atomic::{Ordering, compiler_fence};

/// Makes a signal handler on this thread see the accesses before this point ahead of those after.
#[inline(always)]
pub fn signal_fence() {
    // Pairs with the same fence in the handler; one CPU sees its own accesses in order.
    compiler_fence(Ordering::SeqCst);
}

/// `value`, in a register, so that the compiler does not compute it again for each use.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: there is no instruction.
    unsafe {
        core::arch::asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack, preserves_flags))
    };
    value
}

/// Rounds `n` up to a multiple of the power of two `to`. The caller rules out overflow.
#[inline(always)]
pub const fn align_up(n: usize, to: usize) -> usize {
    (n + (to - 1)) & !(to - 1)
}

/// Rounds `n` down to a multiple of the power of two `to`.
#[inline(always)]
pub const fn align_down(n: usize, to: usize) -> usize {
    n & !(to - 1)
}
