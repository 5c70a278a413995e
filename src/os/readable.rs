//! Looking at an address that may not be mapped.

use super::arch::syscall;

/// Whether the page of `address` can be read just now; `None` if a sandbox does not let us ask.
pub fn is_readable(address: usize) -> Option<bool> {
    // A requeue of no waiters does nothing but compare the word.
    let (word, op) = (address & !3, (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize);
    // SAFETY: no memory changes.
    match -unsafe { syscall(libc::SYS_futex, [word, op, 0, 0, word, 0]) } as i32 {
        0 | libc::EAGAIN => Some(true),
        libc::EFAULT => Some(false),
        _ => None,
    }
}
