//! `malloc`, `free` and their like.

use super::modes::{self as moded, Block, or_fail};
use crate::block::UNIT;
use crate::heap::{self, Request};
use crate::inspect::debug::{self, Family, Release};
use crate::page;
use crate::settings::modes::{self, CHECKED};
use crate::slub::{Miss, Path};
use crate::thread::{self, Declined, for_free, for_malloc};

/// The fast path of `malloc` alone.
#[inline(always)]
pub fn try_fast(size: usize) -> Option<Block> {
    for_malloc().active(size)?.pop().ok().map(|block| block as Block)
}

#[inline(always)]
pub fn malloc(size: usize) -> Block {
    match for_malloc().active(size).map(|active| active.pop()) {
        Some(Ok(block)) => block as Block,
        Some(Err(Miss::Raced)) => malloc_after_race(size),
        _ => malloc_medium(size),
    }
}

#[cold]
#[inline(never)]
extern "C" fn malloc_after_race(size: usize) -> Block {
    count_race();
    malloc_slowpath(size)
}

fn count_race() {
    thread::enter().inspect(|inside| inside.slub.count(Path::ExchangeFailed));
}

#[inline(never)]
extern "C" fn malloc_medium(size: usize) -> Block {
    match thread::take_medium(size) {
        Ok(block) => block as Block,
        Err(Declined::Closed) => malloc_slowpath(size),
        Err(Declined::Missed) => malloc_uncached(size),
    }
}

#[inline(never)]
extern "C" fn malloc_uncached(size: usize) -> Block {
    or_fail(heap::alloc_uncached(Request::new(size)), size)
}

/// [`alloc`], compiled for a plain request.
#[inline(never)]
extern "C" fn malloc_slowpath(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn with_modes(size: usize) -> Block {
        moded::alloc(Request::new(size), Family::Malloc)
    }

    if modes::current() != 0 {
        return with_modes(size);
    }
    match heap::alloc_cached(Request::new(size)) {
        Some(block) => block as Block,
        None => malloc_uncached(size),
    }
}

/// Any request that has missed the fast path. Only debugging looks at `family`.
#[inline(never)]
pub fn alloc(request: Request, family: Family) -> Block {
    if modes::current() != 0 {
        return moded::alloc(request, family);
    }
    or_fail(heap::alloc_cached(request).or_else(|| heap::alloc_uncached(request)), request.size)
}

/// A block aligned to `align`, a power of two.
#[inline(always)]
pub fn aligned(size: usize, align: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowpath(size: usize, align: usize) -> Block {
        alloc(Request::aligned(size, align), Family::Malloc)
    }
    if align <= UNIT {
        return malloc(size);
    }
    // The class of a multiple of a power of two is such a multiple, and so are its objects'
    // offsets.
    let rounded = (size.max(1).saturating_add(align - 1)) & !(align - 1);
    try_fast(rounded).unwrap_or_else(|| slowpath(size, align))
}

/// A block of zeroes.
#[inline(always)]
pub fn zeroed(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowpath(size: usize) -> Block {
        alloc(Request::new(size).zeroed(), Family::Malloc)
    }
    match try_fast(size) {
        // SAFETY: the block is new, and this large.
        Some(block) => unsafe { libc::memset(block, 0, size) },
        None => slowpath(size),
    }
}

/// The fast path of `free`, and `slow` if it misses.
///
/// # Safety
/// `block` is null, or the caller gives it up.
#[inline(always)]
unsafe fn free_or(block: Block, slow: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe {
        match for_free().slot(block as usize).push(block as usize) {
            Ok(()) => {}
            Err(Miss::Slow) => slow(),
            Err(Miss::Raced) => free_after_race(block),
        }
    }
}

/// # Safety
/// As for [`free_or`].
#[inline(always)]
pub unsafe fn free(block: Block) {
    // SAFETY: the caller's promise.
    unsafe { free_or(block, || free_medium(block)) }
}

#[inline(never)]
unsafe extern "C" fn free_medium(block: Block) {
    #[inline(never)]
    unsafe extern "C" fn uncached(block: usize) {
        // SAFETY: the caller's promise.
        heap::run_of(block).inspect(|run| unsafe { heap::free_uncached(block, run) });
    }
    // SAFETY: the caller's promise.
    unsafe {
        match thread::put_medium(block as usize) {
            Ok(()) => {}
            Err(Declined::Closed) => free_slowpath(block),
            Err(Declined::Missed) => uncached(block as usize),
        }
    }
}

/// Frees a block that the caller says is of `family` and, unless that is `usize::MAX`, of `size`
/// bytes. Only debugging looks at either.
///
/// # Safety
/// As for [`free_or`].
#[inline(always)]
pub unsafe fn free_as(block: Block, size: usize, family: Family) {
    #[inline(never)]
    unsafe extern "C" fn slowpath(block: Block, size: usize, family: Family) {
        // SAFETY: the caller's promise.
        unsafe {
            if modes::any(CHECKED) && !block.is_null() {
                moded::free(
                    block,
                    Release { family, size: Some(size).filter(|&size| size != usize::MAX) },
                )
            } else {
                free_medium(block)
            }
        }
    }
    // SAFETY: the caller's promise.
    unsafe { free_or(block, || slowpath(block, size, family)) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn free_after_race(block: Block) {
    count_race();
    // SAFETY: the caller's promise.
    unsafe { free_slowpath(block) }
}

#[inline(never)]
unsafe extern "C" fn free_slowpath(block: Block) {
    #[inline(never)]
    unsafe extern "C" fn with_modes_or_foreign(block: Block) {
        if !block.is_null() {
            // SAFETY: the caller's promise.
            unsafe { moded::free(block, Release::FREE) }
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        let (0, Some(run)) = (modes::current(), page::lookup(block as usize)) else {
            return with_modes_or_foreign(block);
        };
        if !heap::free_cached(run, block as usize) {
            heap::free_uncached(block as usize, run);
        }
    }
}

/// # Safety
/// `block` is null or live.
#[inline(always)]
pub unsafe fn usable_size(block: Block) -> usize {
    #[inline(never)]
    unsafe extern "C" fn slowpath(block: Block) -> usize {
        match page::lookup(block as usize) {
            Some(run) if !modes::any(CHECKED) => heap::usable_size(run, block as usize),
            _ if block.is_null() => 0,
            // SAFETY: the caller's promise.
            _ => unsafe { moded::usable_size(block) },
        }
    }
    // SAFETY: the caller's promise.
    for_free()
        .slot(block as usize)
        .size_of(block as usize)
        .unwrap_or_else(|| unsafe { slowpath(block) })
}

/// The least that `usable_size` is for a block of `request`; `None` if there can be no such block.
pub fn rounded_size(request: Request) -> Option<usize> {
    // Those modes give a block just the size that was asked for.
    let is_exact = !heap::started() || modes::any(CHECKED | modes::GUARDED | modes::LIBC);
    heap::rounded_size(request).map(|size| if is_exact { request.size } else { size })
}

/// Returns free memory to the system, but for `keep` bytes; true if any went.
pub fn trim(keep: usize) -> bool {
    if modes::any(CHECKED) {
        debug::flush();
    }
    heap::trim(keep) > 0
}
