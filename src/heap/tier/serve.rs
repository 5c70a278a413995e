//! What the route asks of a tier.

use crate::heap::request::Request;
use crate::page::Run;
use crate::thread::Thread;

pub trait Serve: Copy {
    /// A block from the cache in the thread's record. Touches nothing else.
    fn take_cached(self, thread: &Thread, request: Request) -> Option<usize>;

    /// Writes zeroes over the first `size` bytes of a block that has been used before.
    ///
    /// # Safety
    /// The caller holds the block, and has put nothing in it.
    #[inline(always)]
    unsafe fn clear_cached(self, block: usize, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { (block as *mut u8).write_bytes(0, size) }
    }

    /// A block on `node`, zeroed if that is asked for. It may come through the thread's caches only
    /// if `is_local`. The thread is inside.
    fn alloc(self, thread: &Thread, request: Request, node: usize, is_local: bool)
    -> Option<usize>;

    /// Puts a block in the cache in the thread's record, if that has room. Touches nothing else.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `run`, a run of this tier.
    unsafe fn put_cached(self, thread: &Thread, run: &'static Run, block: usize) -> bool;

    /// Frees a block. Aborts if it plainly is no live one. The thread is inside.
    ///
    /// # Safety
    /// As for `put_cached`.
    unsafe fn free(self, thread: &Thread, run: &'static Run, block: usize);

    /// Aborts if no block starts at `block`.
    fn usable_size(self, run: &'static Run, block: usize) -> usize;

    /// The least that `usable_size` is for a block of `request`.
    fn rounded_size(self, request: Request) -> usize;

    /// Makes a block `size` bytes long without copying it. The thread is inside.
    ///
    /// # Safety
    /// The caller holds `block`, a live block in `run`, and takes the result as its address.
    unsafe fn resize(
        self,
        _: &Thread,
        _: &'static Run,
        _block: usize,
        _size: usize,
        _may_move: bool,
    ) -> Option<usize> {
        None
    }

    /// `block`, which has been used before, zeroed if `request` asks for that.
    ///
    /// # Safety
    /// As for `clear_cached`.
    #[inline(always)]
    unsafe fn prepared(self, block: usize, request: Request) -> usize {
        if request.is_zeroed() {
            // SAFETY: the caller's promise.
            unsafe { self.clear_cached(block, request.size) };
        }
        block
    }
}

/// The size class of a request that one can serve.
#[inline(always)]
pub fn class_of(request: Request) -> Option<crate::block::Class> {
    use crate::block::{Class, UNIT};
    if request.align() == UNIT {
        Class::of(request.size)
    } else {
        Class::aligned(request.size, request.align())
    }
}
