//! Small blocks from SLUB.

use super::serve::{Serve, class_of};
use crate::heap::request::Request;
use crate::page::Run;
use crate::settings::settings;
use crate::slub;
use crate::thread::Thread;

#[derive(Clone, Copy)]
pub struct Slub;

impl Serve for Slub {
    #[inline(always)]
    fn take_cached(self, thread: &Thread, request: Request) -> Option<usize> {
        thread.slub.alloc_cached(class_of(request)?)
    }

    #[inline(always)]
    fn alloc(self, thread: &Thread, request: Request, node: usize, _: bool) -> Option<usize> {
        let class = class_of(request)?;
        // Where there are several nodes, the active slab may be on another. The hardened backend asks
        // for exact blocks, and needs the slow path to check and erase the link.
        let is_usual = settings().nodes == 1 && !request.is_exact();
        let active = if is_usual { thread.slub.alloc_cached(class) } else { None };
        let block = active.or_else(|| thread.slub.slab_alloc(class, node, request.is_exact()))?;
        // SAFETY: the block is new.
        Some(unsafe { self.prepared(block, request) })
    }

    #[inline(always)]
    unsafe fn put_cached(self, thread: &Thread, run: &'static Run, block: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { thread.slub.free_cached(run, block) }
    }

    #[inline(never)]
    unsafe fn free(self, thread: &Thread, run: &'static Run, block: usize) {
        // SAFETY: the caller's promise.
        unsafe { thread.slub.slab_free(run, block) }
    }

    #[inline(always)]
    fn usable_size(self, run: &'static Run, block: usize) -> usize {
        slub::usable_size(run, block)
    }

    fn rounded_size(self, request: Request) -> usize {
        class_of(request).map_or(request.size, |class| class.size())
    }
}
