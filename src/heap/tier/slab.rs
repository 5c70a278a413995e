//! Small blocks from SLAB's general caches.

use super::serve::{Serve, class_of};
use crate::heap::request::Request;
use crate::page::Run;
use crate::slab;
use crate::thread::Thread;

pub struct Slab;

impl Serve for Slab {
    #[inline(always)]
    fn take_cached(thread: &Thread, request: Request) -> Option<usize> {
        thread.arrays.alloc_cached(class_of(request)?)
    }

    #[inline(never)]
    fn alloc(thread: &Thread, request: Request, node: usize, cached: bool) -> Option<usize> {
        let block = thread.arrays.alloc(class_of(request)?, node, cached)?;
        // SAFETY: the block is new.
        Some(unsafe { Self::prepared(block, request) })
    }

    #[inline(always)]
    unsafe fn put_cached(thread: &Thread, run: &'static Run, block: usize) -> bool {
        run.node() == thread.node.get() && thread.arrays.free_cached(slab::Slab(run), block)
    }

    #[inline(never)]
    unsafe fn free(thread: &Thread, run: &'static Run, block: usize) {
        // An array has overflowed, and a batch goes back to its slabs.
        thread.notes.adopted.add(4);
        thread.arrays.free(slab::Slab(run), block, run.node() == thread.node.get());
    }

    #[inline(always)]
    fn usable_size(run: &'static Run, block: usize) -> usize {
        slab::Slab(run).object(block);
        slab::Slab(run).cache().stride()
    }

    fn rounded_size(request: Request) -> usize {
        class_of(request).map_or(request.size, |class| class.size())
    }
}
