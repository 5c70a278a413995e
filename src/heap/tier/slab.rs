//! Small blocks from SLAB's general caches.

use super::serve::{Serve, class_of};
use crate::heap::request::Request;
use crate::page::Run;
use crate::slab;
use crate::thread::Thread;

#[derive(Clone, Copy)]
pub struct Slab;

impl Serve for Slab {
    #[inline(always)]
    fn take_cached(self, thread: &Thread, request: Request) -> Option<usize> {
        thread.arrays.alloc_cached(class_of(request)?)
    }

    #[inline(never)]
    fn alloc(
        self,
        thread: &Thread,
        request: Request,
        node: usize,
        is_local: bool,
    ) -> Option<usize> {
        let block = thread.arrays.alloc(class_of(request)?, node, is_local)?;
        // SAFETY: the block is new.
        Some(unsafe { self.prepared(block, request) })
    }

    #[inline(always)]
    unsafe fn put_cached(self, thread: &Thread, run: &'static Run, block: usize) -> bool {
        run.node() == thread.node.get() && thread.arrays.free_cached(slab::Slab(run), block)
    }

    #[inline(never)]
    unsafe fn free(self, thread: &Thread, run: &'static Run, block: usize) {
        // An array has overflowed, and a batch goes back to its slabs.
        thread.notes.loosened.add(128 << 10);
        thread.arrays.free(slab::Slab(run), block, run.node() == thread.node.get());
    }

    #[inline(always)]
    fn usable_size(self, run: &'static Run, block: usize) -> usize {
        slab::Slab(run).object(block);
        slab::Slab(run).cache().stride()
    }

    fn rounded_size(self, request: Request) -> usize {
        class_of(request).map_or(request.size, |class| class.size())
    }
}
