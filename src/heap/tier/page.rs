//! Blocks that are runs of their own, the smaller ones through the magazines.

use super::serve::Serve;
use crate::block::UNIT;
use crate::heap::request::Request;
use crate::magazine::MAX_SIZE;
use crate::os::sys::{known_page_size, page_size};
use crate::os::{Misuse, align_up, misuse};
use crate::page::{self, Kind, Run};
use crate::settings::Tier;
use crate::thread::Thread;

pub struct Page;

#[inline(always)]
fn is_cacheable(request: Request) -> bool {
    request.size <= MAX_SIZE && request.align() <= page::STEP
}

impl Serve for Page {
    #[inline(always)]
    fn take_cached(thread: &Thread, request: Request) -> Option<usize> {
        let page_size = known_page_size().filter(|_| is_cacheable(request))?;
        thread.magazines.take(Tier::Page, align_up(request.size.max(1), page_size), UNIT)
    }

    unsafe fn clear_cached(block: usize, size: usize) {
        // SAFETY: the caller's promise, and the block is whole pages.
        unsafe { page::clear_reused(block..block + align_up(size, page_size())) }
    }

    #[inline(never)]
    fn alloc(thread: &Thread, request: Request, node: usize, cached: bool) -> Option<usize> {
        let mut len = Self::rounded_size(request);
        if cached && is_cacheable(request) {
            match thread.magazines.refill(Tier::Page, len, UNIT) {
                // SAFETY: the block is ours again.
                Ok(block) => return Some(unsafe { Self::prepared(block, request) }),
                Err(bytes) => len = bytes,
            }
        }
        let run = page::alloc(page::Order {
            len,
            align: request.align(),
            kind: Kind::Block,
            node,
            dense: false,
        })?;
        thread.magazines.count_alloc(Tier::Page, run.len());
        if request.is_zeroed() {
            page::clear(run, request.size);
        }
        Some(run.start())
    }

    #[inline(always)]
    unsafe fn put_cached(thread: &Thread, run: &'static Run, block: usize) -> bool {
        block == run.start()
            && thread.count_quick_free(run.len())
            // SAFETY: the caller's promise.
            && unsafe { thread.magazines.put(Tier::Page, run, block, run.len()) }
    }

    #[inline(never)]
    unsafe fn free(thread: &Thread, run: &'static Run, block: usize) {
        // SAFETY: the caller's promise.
        unsafe { thread.magazines.free(run, block) }
    }

    #[inline(always)]
    fn usable_size(run: &'static Run, block: usize) -> usize {
        if block != run.start() || run.kind() == Kind::Free {
            misuse(Misuse::NoBlock, block);
        }
        run.len()
    }

    #[inline(always)]
    fn rounded_size(request: Request) -> usize {
        align_up(request.size.max(1), page_size())
    }

    unsafe fn resize(
        thread: &Thread,
        run: &'static Run,
        _: usize,
        size: usize,
        may_move: bool,
    ) -> Option<usize> {
        let old = run.len();
        if !page::resize(run, size, may_move) {
            return None;
        }
        thread.magazines.count_resize(Tier::Page, old, run.len());
        Some(run.start())
    }
}
