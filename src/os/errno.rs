//! The C `errno`.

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
