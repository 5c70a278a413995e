//! System calls, thread-local words, locks and text output: all that depends on the CPU or the
//! kernel. Nothing here allocates.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
pub mod arch;
pub mod elf;
pub mod lock;
pub mod output;
pub mod plain;
pub mod stack;
pub mod sys;
pub mod text;

use core::sync::atomic::{Ordering, compiler_fence};

/// The atomics of the lock-free modules. The loom models compile those modules against their own.
pub mod atomic {
    pub use core::sync::atomic::{AtomicU64, Ordering};
}

/// Byte offsets of the initial-exec thread-local words.
pub mod tls {
    /// The `Front` that the fast path of `malloc` reads.
    pub const ALLOC_FRONT: usize = 0;
    /// The `Front` that the fast path of `free` reads.
    pub const FREE_FRONT: usize = 8;
    /// The thread's record.
    pub const THREAD: usize = 16;
    /// Not zero while the thread walks its stack.
    pub const UNWINDING: usize = 24;
    /// Where the thread says that it sleeps on a lock.
    pub const ASLEEP: usize = 32;

    /// The symbol of the words. It has the version in it, so that two versions link together.
    macro_rules! symbol {
        () => {
            concat!(
                "slubmalloc_tls_",
                env!("CARGO_PKG_VERSION_MAJOR"),
                "_",
                env!("CARGO_PKG_VERSION_MINOR")
            )
        };
    }
    pub(crate) use symbol;
}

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

/// Whether the process has never started a second thread, as glibc knows it.
#[inline(always)]
pub fn single_threaded() -> bool {
    unsafe extern "C" {
        static __libc_single_threaded: core::sync::atomic::AtomicU8;
    }
    // SAFETY: glibc defines this byte. Relaxed: it changes only while there is one thread.
    unsafe { __libc_single_threaded.load(Ordering::Relaxed) != 0 }
}

/// Sets the C `errno` of this thread.
pub fn set_errno(value: i32) {
    // SAFETY: glibc returns the address of this thread's errno.
    unsafe { *libc::__errno_location() = value }
}

/// Runs `call`, which may use libc, and leaves `errno` as it was.
pub fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: as in `set_errno`.
    let saved = unsafe { *libc::__errno_location() };
    let result = call();
    set_errno(saved);
    result
}
