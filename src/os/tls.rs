//! The byte offsets of the thread-local words. `thread::local` defines them.

/// The `FastPaths` that the fast path of `malloc` reads.
pub const FOR_MALLOC: usize = 0;
/// The `FastPaths` that the fast path of `free` reads.
pub const FOR_FREE: usize = 8;
/// The thread's record.
pub const THREAD: usize = 16;
/// Not zero while the thread walks its stack.
pub const UNWINDING: usize = 24;
/// The thread's `Notes`.
pub const NOTES: usize = 32;
/// Not zero while the thread is passing a call to a `malloc` that is not ours.
pub const FORWARDING: usize = 40;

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
