//! Medium blocks from genalloc's chunks. They have SLOB's header, and take the same way through the
//! magazines.

use super::serve::Serve;
use super::slob::{Slob, alloc_with_header};
use crate::genalloc::{HEAPS, Policy};
use crate::heap::request::Request;
use crate::page::Run;
use crate::settings::{Tier, settings};
use crate::thread::Thread;

pub struct Genalloc;

impl Serve for Genalloc {
    #[inline(always)]
    fn take_cached(thread: &Thread, request: Request) -> Option<usize> {
        Slob::take_cached(thread, request)
    }

    #[inline(never)]
    fn alloc(thread: &Thread, request: Request, node: usize, cached: bool) -> Option<usize> {
        let policy = Policy { best_fit: settings().best_fit, reserve: false, node };
        alloc_with_header(thread, Tier::Genalloc, request, cached, |size| {
            let block = match cached {
                true => HEAPS[node].alloc(&thread.chunks, size, request.align(), policy),
                false => HEAPS[node].alloc_once(size, request.align(), policy),
            };
            // SAFETY: the block is new.
            block.map(|block| unsafe { Self::prepared(block, request) })
        })
    }

    #[inline(always)]
    unsafe fn put_cached(thread: &Thread, run: &'static Run, block: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { Slob::put_cached(thread, run, block) }
    }

    #[inline(always)]
    unsafe fn free(thread: &Thread, run: &'static Run, block: usize) {
        // SAFETY: the caller's promise.
        unsafe { Slob::free(thread, run, block) }
    }

    #[inline(always)]
    fn usable_size(run: &'static Run, block: usize) -> usize {
        Slob::usable_size(run, block)
    }

    fn rounded_size(request: Request) -> usize {
        Slob::rounded_size(request)
    }
}
