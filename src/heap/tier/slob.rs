//! Medium blocks from SLOB, through the magazines.

use super::serve::Serve;
use crate::block::UNIT;
use crate::block::header::{self, HEADER};
use crate::heap::request::Request;
use crate::page::Run;
use crate::settings::{MAX_MEDIUM, Tier};
use crate::slob;
use crate::thread::Thread;

pub struct Slob;

/// A block with a header from the magazines of `tier`, or else from `serve`, which is given the
/// size.
#[inline(always)]
pub(super) fn alloc_with_header(
    thread: &Thread,
    tier: Tier,
    request: Request,
    cached: bool,
    serve: impl FnOnce(usize) -> Option<usize>,
) -> Option<usize> {
    let mut size = request.size;
    if cached && thread.magazines.caches(tier) {
        match thread.magazines.refill(tier, header::units_for(size) * UNIT, request.align()) {
            // SAFETY: the block is ours again.
            Ok(block) => return Some(unsafe { Slob::prepared(block, request) }),
            Err(bytes) => size = (bytes - HEADER).min(MAX_MEDIUM + UNIT - request.align()),
        }
    }
    serve(size).inspect(|_| thread.magazines.count_alloc(tier, header::units_for(size) * UNIT))
}

impl Serve for Slob {
    #[inline(always)]
    fn take_cached(thread: &Thread, request: Request) -> Option<usize> {
        thread.magazines.take(Tier::Slob, header::units_for(request.size) * UNIT, request.align())
    }

    #[inline(always)]
    fn alloc(thread: &Thread, request: Request, node: usize, cached: bool) -> Option<usize> {
        let serve = |size| {
            let (align, zero) = (request.align(), request.is_zeroed());
            let may_keep = cached && thread.magazines.may_keep_extents();
            let request =
                slob::Request { size, align, zero, thread: thread.number.get(), node, may_keep };
            thread.magazines.extents.slob_alloc(request)
        };
        alloc_with_header(thread, Tier::Slob, request, cached, serve)
    }

    #[inline(always)]
    unsafe fn put_cached(thread: &Thread, run: &'static Run, block: usize) -> bool {
        // SAFETY: the caller's promise.
        header::check(run, block).is_some_and(|units| unsafe {
            thread.count_quick_free(units * UNIT)
                && thread.magazines.put(Tier::Slob, run, block, units * UNIT)
        })
    }

    #[inline(never)]
    unsafe fn free(thread: &Thread, run: &'static Run, block: usize) {
        // SAFETY: the caller's promise.
        unsafe { thread.magazines.free(run, block) }
    }

    #[inline(always)]
    fn usable_size(run: &'static Run, block: usize) -> usize {
        header::read(run, block) * UNIT - HEADER
    }

    fn rounded_size(request: Request) -> usize {
        header::units_for(request.size) * UNIT - HEADER
    }

    unsafe fn resize(
        thread: &Thread,
        run: &'static Run,
        block: usize,
        size: usize,
        _: bool,
    ) -> Option<usize> {
        let units = header::read(run, block);
        // SAFETY: the caller's promise.
        if !unsafe { thread.magazines.extents.resize(run, block, units, size) } {
            return None;
        }
        thread.magazines.count_resize(Tier::Slob, units * UNIT, header::units_for(size) * UNIT);
        Some(block)
    }
}
