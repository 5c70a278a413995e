//! `malloc`, `free` and their like.

use super::choices::{alloc_counted, free_counted};
use super::hardened;
use super::modes::{self as moded, Block, or_fail};
use crate::block::{HEADED_MAX, UNIT};
use crate::heap::front::{self, Declined};
use crate::heap::{self, Request};
use crate::inspect::debug::{self, Family, Release};
use crate::inspect::profile;
use crate::os::single_threaded;
use crate::page;
use crate::settings::modes::{self, CHECKED, HARDENED};
use crate::slub::{DIRECT_MAX, Miss, Path};
use crate::thread::{self, FastPaths, for_free, for_malloc};

const _: () = assert!(DIRECT_MAX >= HEADED_MAX);

/// The fast paths of `malloc` alone, for a block aligned to `align`. Above the usual alignment, a
/// small `size` is a multiple of it: then so are its class and its objects' offsets.
#[inline(always)]
pub fn try_fast(size: usize, align: usize) -> Option<Block> {
    let paths = for_malloc();
    let block = match paths.slub.alloc(size) {
        Some(block) => block.ok(),
        None => front::take(paths, size, align).ok(),
    };
    block.map(|block| block as Block)
}

#[inline(always)]
pub fn malloc(size: usize) -> Block {
    let paths = for_malloc();
    match paths.slub.alloc(size) {
        Some(Ok(block)) => block as Block,
        Some(Err(Miss::Raced)) => malloc_after_race(size),
        Some(Err(Miss::Slow)) => malloc_slowpath(size),
        None => malloc_medium(size, paths),
    }
}

#[inline(never)]
extern "C" fn malloc_medium(size: usize, paths: &FastPaths) -> Block {
    match front::take(paths, size, UNIT) {
        Ok(block) => block as Block,
        Err(Declined::Closed) => malloc_slowpath(size),
        // `SMALL_MAX` may have given the size to SLUB.
        Err(Declined::Missed) if heap::is_small(size) => malloc_slowpath(size),
        Err(Declined::Missed) => malloc_uncached(size),
    }
}

#[cold]
#[inline(never)]
extern "C" fn malloc_after_race(size: usize) -> Block {
    count_race();
    malloc_slowpath(size)
}

fn count_race() {
    if let Some(inside) = thread::try_enter() {
        inside.slub.count(Path::ExchangeFailed);
    }
}

#[inline(never)]
extern "C" fn malloc_uncached(size: usize) -> Block {
    or_fail(heap::alloc_uncached(Request::new(size)), size)
}

/// [`alloc`], compiled for a plain request.
#[inline(always)]
fn malloc_slowpath(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn without_modes(size: usize) -> Block {
        match heap::alloc_cached(Request::new(size)) {
            Some(block) => block as Block,
            None => malloc_uncached(size),
        }
    }
    #[inline(never)]
    extern "C" fn with_modes(size: usize) -> Block {
        match alloc_counted(size) {
            Some(block) => block as Block,
            None => alloc(Request::new(size), Family::Malloc),
        }
    }
    match modes::current() {
        HARDENED => hardened::malloc(size),
        0 => without_modes(size),
        _ => with_modes(size),
    }
}

/// Any request that has missed the fast path. Only debugging looks at `family`.
#[inline(never)]
pub fn alloc(request: Request, family: Family) -> Block {
    if !heap::started() || modes::current() != 0 || request.heap().is_some() {
        return moded::alloc(request, family);
    }
    or_fail(heap::alloc_cached(request).or_else(|| heap::alloc_uncached(request)), request.size)
}

/// `size` as a multiple of `align`, a power of two. One that would overflow stays too large to serve.
#[inline(always)]
fn round_up(size: usize, align: usize) -> usize {
    size.saturating_add(align - 1) & !(align - 1)
}

/// A block aligned to `align`, a power of two.
#[inline(always)]
pub fn aligned(size: usize, align: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowpath(size: usize, align: usize) -> Block {
        alloc(Request::aligned(size, align), Family::Malloc)
    }
    #[inline(never)]
    extern "C" fn above_slub(size: usize, align: usize) -> Block {
        // SLOB does not round up to a large alignment, and the page allocator rounds up to pages.
        let wanted = if align < page::STEP { size } else { round_up(size, page::STEP) };
        if wanted > DIRECT_MAX
            && align <= page::STEP
            && let Ok(block) = front::take(for_malloc(), wanted, align)
        {
            return block as Block;
        }
        slowpath(size, align)
    }
    if align <= UNIT {
        return malloc(size);
    }
    let rounded = round_up(size.max(1), align);
    if rounded > DIRECT_MAX {
        return above_slub(size, align);
    }
    try_fast(rounded, align).unwrap_or_else(|| slowpath(size, align))
}

/// A block for `request`, which is exact, and not for zeroes.
#[inline(always)]
pub fn exact(request: Request) -> Block {
    let rounded = round_up(request.size, request.align());
    if rounded <= DIRECT_MAX
        && let Some(block) = try_fast(rounded, request.align())
    {
        return block;
    }
    alloc(request, Family::Malloc)
}

/// A block of zeroes.
#[inline(always)]
pub fn zeroed(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowpath(size: usize) -> Block {
        if modes::current() == HARDENED {
            return hardened::zeroed(size);
        }
        alloc(Request::new(size).zeroed(), Family::Malloc)
    }
    #[inline(never)]
    extern "C" fn above_slub(size: usize) -> Block {
        let Some(block) = try_fast(size, UNIT) else { return slowpath(size) };
        // SAFETY: the block is new, and this large.
        unsafe { page::clear_reused(block as usize..block as usize + size) };
        block
    }
    if size > DIRECT_MAX {
        return above_slub(size);
    }
    match try_fast(size, UNIT) {
        // SAFETY: the block is new, and this large.
        Some(block) => unsafe { libc::memset(block, 0, size) },
        None => slowpath(size),
    }
}

/// SLUB's fast path of `free`, and `next` if it misses.
///
/// # Safety
/// `block` is null, or the caller gives it up.
#[inline(always)]
unsafe fn free_small_or(block: Block, next: impl FnOnce(&'static FastPaths)) {
    let paths = for_free();
    // SAFETY: the caller's promise.
    unsafe {
        match paths.slub.quick_slot(block as usize).push(block as usize) {
            Ok(()) => {}
            Err(Miss::Slow) => next(paths),
            Err(Miss::Raced) => free_after_race(block),
        }
    }
}

/// The front end's fast path of `free`, and `closed` if the block is not for it.
///
/// # Safety
/// As for [`free_small_or`].
#[inline(always)]
unsafe fn free_medium_or(block: Block, paths: &FastPaths, closed: impl FnOnce()) {
    #[inline(never)]
    unsafe extern "C" fn missed(block: usize, paths: &FastPaths) {
        let Some(run) = heap::run_of(block) else { return };
        // SAFETY: the caller's promise.
        unsafe {
            if single_threaded() || !front::send_home(paths, run, block) {
                heap::free_uncached(block, run);
            }
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        match front::put(paths, block as usize) {
            Ok(false) => {}
            Ok(true) => heap::look_after_free(),
            Err(Declined::Closed) => closed(),
            Err(Declined::Missed) => missed(block as usize, paths),
        }
    }
}

/// # Safety
/// As for [`free_small_or`].
#[inline(always)]
pub unsafe fn free(block: Block) {
    // SAFETY: the caller's promise.
    unsafe { free_small_or(block, |paths| free_medium(block, paths)) }
}

#[inline(never)]
unsafe extern "C" fn free_medium(block: Block, paths: &FastPaths) {
    // SAFETY: the caller's promise.
    unsafe { free_medium_or(block, paths, || free_slowpath(block)) }
}

/// Frees a block that the caller says is of `family` and, unless that is `usize::MAX`, of `size`
/// bytes. Debugging looks at both, and the hardened backend at the size.
///
/// # Safety
/// As for [`free_small_or`].
#[inline(always)]
pub unsafe fn free_as(block: Block, size: usize, family: Family) {
    #[inline(never)]
    unsafe extern "C" fn slowpath(block: Block, size: usize, family: Family) {
        // SAFETY: the caller's promise.
        unsafe {
            match modes::current() {
                HARDENED => hardened::free_sized(block, size),
                on if on & (CHECKED | HARDENED) != 0 => {
                    moded::free(block, Release::new(family, size))
                }
                _ => free_slowpath(block),
            }
        }
    }
    #[inline(never)]
    unsafe extern "C" fn medium(block: Block, size: usize, family: Family, paths: &FastPaths) {
        // SAFETY: the caller's promise.
        unsafe { free_medium_or(block, paths, || slowpath(block, size, family)) }
    }
    // SAFETY: the caller's promise.
    unsafe { free_small_or(block, |paths| medium(block, size, family, paths)) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn free_after_race(block: Block) {
    count_race();
    // SAFETY: the caller's promise.
    unsafe { free_slowpath(block) }
}

#[inline(always)]
unsafe fn free_slowpath(block: Block) {
    #[inline(never)]
    unsafe extern "C" fn without_modes(block: Block) {
        // SAFETY: the caller's promise.
        unsafe {
            let Some(run) = page::lookup(block as usize) else {
                return with_modes_or_foreign(block);
            };
            // Sampling may have been on.
            profile::forget(run);
            if !heap::free_cached(run, block as usize) {
                heap::free_uncached(block as usize, run);
            }
        }
    }
    #[inline(never)]
    unsafe extern "C" fn with_modes_or_foreign(block: Block) {
        // SAFETY: the caller's promise.
        unsafe {
            if !free_counted(block as usize) {
                moded::free(block, Release::FREE)
            }
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        match modes::current() {
            _ if block.is_null() => {}
            HARDENED => hardened::free(block),
            0 => without_modes(block),
            _ => with_modes_or_foreign(block),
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
            Some(run) if !modes::any(CHECKED | HARDENED) => heap::usable_size(run, block as usize),
            // SAFETY: the caller's promise.
            _ => unsafe { moded::usable_size(block) },
        }
    }
    // SAFETY: the caller's promise.
    quick_size(for_free(), block).unwrap_or_else(|| unsafe {
        if modes::current() == HARDENED { hardened::usable_size(block) } else { slowpath(block) }
    })
}

/// The usable size of `block`, which may be any address, if `paths` know it.
#[inline(always)]
fn quick_size(paths: &FastPaths, block: Block) -> Option<usize> {
    let address = block as usize;
    paths.slub.quick_slot(address).size_of(address).or_else(|| paths.length_of(address))
}

/// The least that `usable_size` is for a block of `request`; `None` if there can be no such block.
pub fn rounded_size(request: Request) -> Option<usize> {
    // Those modes give a block just the size that was asked for.
    let is_exact =
        !heap::started() || modes::any(CHECKED | HARDENED | modes::GUARDED | modes::LIBC);
    heap::rounded_size(request).map(|size| if is_exact { request.size } else { size })
}

/// Returns free memory to the system, but for `keep` bytes; true if any went.
pub fn trim(keep: usize) -> bool {
    if modes::any(CHECKED) {
        debug::flush();
    }
    heap::trim(keep) > 0
}
