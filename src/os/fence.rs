//! The costly half of a fence between two threads, whose other half is `light_fence`.

use super::arch::syscall;
use super::sys::now_us;
use core::sync::atomic::{Ordering::SeqCst, fence};

const PRIVATE_EXPEDITED: usize = 8;
const REGISTER_PRIVATE_EXPEDITED: usize = 16;
/// A store waits in its CPU's buffer only until the cache line arrives, and is flushed before the
/// thread or the virtual CPU is switched out. A buffer has about a hundred stores, and a line
/// arrives within a microsecond, many at a time. This is longer than all of them would take one by
/// one.
pub const WAIT_US: u64 = 120;

/// A way to make the calling thread's earlier stores visible to all others, and theirs to it.
#[derive(Clone, Copy)]
pub enum HeavyFence {
    /// Waits for the other CPUs' buffers to drain. It takes no system call, and so is for any
    /// thread of the program's, which may have forbidden itself any.
    Wait,
    /// Has the kernel interrupt them, which is exact.
    Membarrier,
}

fn membarrier(command: usize) -> bool {
    // SAFETY: no memory changes.
    unsafe { syscall(libc::SYS_membarrier, [command, 0, 0, 0, 0, 0]) == 0 }
}

impl HeavyFence {
    /// The best that the calling thread is known to be allowed. Only for a thread of our own.
    pub fn for_own_thread() -> HeavyFence {
        // SAFETY: it only asks.
        let is_filtered =
            unsafe { syscall(libc::SYS_prctl, [libc::PR_GET_SECCOMP as usize, 0, 0, 0, 0, 0]) }
                != 0;
        if !is_filtered && membarrier(REGISTER_PRIVATE_EXPEDITED) {
            HeavyFence::Membarrier
        } else {
            HeavyFence::Wait
        }
    }

    pub fn pass(self) {
        // Pairs with the other threads' `light_fence`.
        fence(SeqCst);
        self.pass_since(now_us());
    }

    /// The same for stores that were made by locked instructions before `now_us` gave `since`.
    pub fn pass_since(self, since: u64) {
        if matches!(self, HeavyFence::Membarrier) && membarrier(PRIVATE_EXPEDITED) {
            return;
        }
        // The count ends the wait if the clock has failed; reading that takes 10 ns or more.
        for _ in 0..WAIT_US * 1000 {
            if now_us().wrapping_sub(since) > WAIT_US {
                break;
            }
            core::hint::spin_loop();
        }
        // Pairs with the other threads' `light_fence`.
        fence(SeqCst);
    }
}
