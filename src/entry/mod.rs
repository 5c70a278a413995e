//! The entry points. Each tries SLUB's fast path, and then does what the mode says. A mode that
//! needs to see every call gives threads closed fronts, so the fast paths never ask.
//!
//! Each further step is a function of its own, and `extern "C"` so that it cannot unwind. The steps
//! then end in jumps, and the early ones need no stack frame.

pub mod cache;
mod life;
mod resize;

pub use resize::realloc;

use crate::heap::thread::{self, alloc_front, free_front};
use crate::heap::{self, Mode, Want, libc_heap};
use crate::inspect::{debug, profile, report};
use crate::os::{keeping_errno, set_errno};
use crate::page::{self, Run, UNIT};
use crate::slub::{Miss, Path};
use core::ffi::c_void;

/// A block, or null.
pub type Block = *mut c_void;

const UNKNOWN_SIZE: usize = usize::MAX;

/// The fast path of `malloc` alone.
#[inline(always)]
pub fn try_fast(size: usize) -> Option<Block> {
    alloc_front().active(size)?.pop().ok().map(|block| block as Block)
}

#[inline(always)]
pub fn malloc(size: usize) -> Block {
    match alloc_front().active(size).map(|active| active.pop()) {
        Some(Ok(block)) => block as Block,
        Some(Err(Miss::Raced)) => malloc_after_race(size),
        _ => malloc_slowly(size),
    }
}

#[cold]
#[inline(never)]
extern "C" fn malloc_after_race(size: usize) -> Block {
    count_race();
    malloc_slowly(size)
}

fn count_race() {
    thread::enter().inspect(|inside| inside.slub.count(Path::ExchangeFailed));
}

#[inline(never)]
extern "C" fn malloc_slowly(size: usize) -> Block {
    heap::alloc_stashed(size, UNIT).map_or_else(|| malloc_by_mode(size), |block| block as Block)
}

#[inline(never)]
extern "C" fn malloc_by_mode(size: usize) -> Block {
    match heap::mode() {
        Mode::Plain => malloc_plainly(size),
        Mode::Profiled => malloc_profiled(size),
        Mode::Glibc => libc_heap::malloc(size),
        _ => malloc_generally(size),
    }
}

#[inline(always)]
fn malloc_plainly(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn uncached(size: usize) -> Block {
        heap::alloc(Want::new(size)).map_or_else(|| failed(size), |block| block as Block)
    }
    heap::alloc_cached(size).map_or_else(|| uncached(size), |block| block as Block)
}

#[inline(always)]
fn malloc_profiled(size: usize) -> Block {
    match thread::current() {
        Some(thread) if profile::passes(thread, size) => malloc_unsampled(size),
        _ => malloc_generally(size),
    }
}

/// While profiling, only `free` has its front open, so this borrows that one.
#[inline(always)]
fn malloc_unsampled(size: usize) -> Block {
    match free_front().active(size).map(|active| active.pop()) {
        Some(Ok(block)) => block as Block,
        _ => malloc_plainly(size),
    }
}

#[inline(never)]
extern "C" fn malloc_generally(size: usize) -> Block {
    alloc(Want::new(size))
}

#[cold]
fn failed(size: usize) -> Block {
    report::out_of_memory(size);
    set_errno(libc::ENOMEM);
    core::ptr::null_mut()
}

/// Any request, in any mode.
#[inline(never)]
pub fn alloc(want: Want) -> Block {
    let block = match thread::started() {
        Some(Mode::Glibc) => return alloc_from_libc(want),
        Some(Mode::Checked) => debug::alloc(want, 0),
        Some(Mode::Profiled) => profile::alloc(want),
        _ => heap::alloc(want),
    };
    block.map_or_else(|| failed(want.size), |block| block as Block)
}

fn alloc_from_libc(want: Want) -> Block {
    let block = match want.align {
        UNIT if want.zero => return libc_heap::calloc(1, want.size),
        UNIT => return libc_heap::malloc(want.size),
        align => libc_heap::memalign(align, want.size),
    };
    if want.zero && !block.is_null() {
        // SAFETY: the block is new and this large.
        unsafe { block.write_bytes(0, want.size) };
    }
    block
}

/// A block aligned to `align`, a power of two.
#[inline(always)]
pub fn aligned(size: usize, align: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowly(size: usize, align: usize) -> Block {
        let stashed = heap::alloc_stashed(size, align);
        stashed.map_or_else(|| alloc(Want::aligned(size, align)), |block| block as Block)
    }
    if align <= UNIT {
        return malloc(size);
    }
    // The class of a multiple of a power of two is such a multiple, and so are its objects' offsets.
    let rounded = (size.max(1).saturating_add(align - 1)) & !(align - 1);
    try_fast(rounded).unwrap_or_else(|| slowly(size, align))
}

/// A block of zeroes.
#[inline(always)]
pub fn zeroed(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowly(size: usize) -> Block {
        if thread::has_new_company() {
            thread::stop_being_alone();
        }
        // Large blocks may have pages that are zero already.
        let plain = heap::mode() == Mode::Plain && size <= page::DENSE_MAX;
        match if plain {
            heap::alloc_stashed(size, UNIT).or_else(|| heap::alloc_cached(size))
        } else {
            None
        } {
            // SAFETY: the block is new, and this large.
            Some(block) => unsafe { libc::memset(block as Block, 0, size) },
            None => alloc(Want { zero: true, ..Want::new(size) }),
        }
    }
    if !thread::has_new_company()
        && let Some(block) = try_fast(size)
    {
        // SAFETY: the block is new, and this large.
        return unsafe { libc::memset(block, 0, size) };
    }
    slowly(size)
}

/// The fast path of `free`, and `slow` if it misses.
///
/// # Safety
/// `block` is null, or the caller gives it up.
#[inline(always)]
unsafe fn free_or(block: Block, slow: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe {
        match free_front().slot(block as usize).push(block as usize) {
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
    unsafe { free_or(block, || free_slowly(block)) }
}

/// Frees a block that the caller says has `size` bytes. Only debugging looks at that.
///
/// # Safety
/// As for [`free_or`].
#[inline(always)]
pub unsafe fn free_sized(block: Block, size: usize) {
    #[inline(never)]
    unsafe extern "C" fn slowly(block: Block, size: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            if heap::mode() == Mode::Checked && !block.is_null() {
                free_generally(block, size)
            } else {
                free_slowly(block)
            }
        }
    }
    // SAFETY: the caller's promise.
    unsafe { free_or(block, || slowly(block, size)) }
}

#[cold]
#[inline(never)]
unsafe extern "C" fn free_after_race(block: Block) {
    count_race();
    // SAFETY: the caller's promise.
    unsafe { free_slowly(block) }
}

#[inline(never)]
unsafe extern "C" fn free_slowly(block: Block) {
    if block.is_null() {
        return;
    }
    // SAFETY: the caller's promise.
    unsafe {
        match page::lookup(block as usize) {
            Some(run) => {
                heap::free_stashed(run, block as usize).unwrap_or_else(|| free_by_mode(block, run))
            }
            None => free_generally(block, UNKNOWN_SIZE),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn free_by_mode(block: Block, run: &'static Run) {
    // SAFETY: the caller's promise.
    unsafe {
        if heap::mode() != Mode::Plain {
            return free_generally(block, UNKNOWN_SIZE);
        }
        heap::free_cached(run, block as usize).unwrap_or_else(|| heap::free(run, block as usize))
    }
}

fn is_checked(block: usize) -> bool {
    heap::mode() == Mode::Checked && !debug::is_unchecked(block)
}

#[inline(never)]
unsafe extern "C" fn free_generally(block: Block, size: usize) {
    let address = block as usize;
    // SAFETY: the caller's promise; what is not ours is libc's.
    unsafe {
        if is_checked(address) {
            debug::free(
                address,
                debug::check_free(address, 0, Some(size).filter(|&size| size != UNKNOWN_SIZE)),
            );
        } else if let Some(run) = heap::run_of(address) {
            profile::forget(run);
            heap::free(run, address);
        } else {
            keeping_errno(|| libc_heap::free(block));
        }
    }
}

/// # Safety
/// `block` is null or live.
#[inline(always)]
pub unsafe fn usable_size(block: Block) -> usize {
    let owned = free_front().slot(block as usize).size_of(block as usize);
    // SAFETY: the caller's promise.
    owned.unwrap_or_else(|| unsafe { usable_size_slowly(block) })
}

#[inline(never)]
unsafe extern "C" fn usable_size_slowly(block: Block) -> usize {
    match block as usize {
        0 => 0,
        address if is_checked(address) => debug::size(address),
        address => match heap::run_of(address) {
            Some(run) => heap::usable_size(run, address),
            // SAFETY: what is not ours is libc's.
            None => unsafe { libc_heap::usable_size(block) },
        },
    }
}

/// Returns free memory to the system, but for `keep` bytes; true if any went.
pub fn trim(keep: usize) -> bool {
    if heap::mode() == Mode::Checked {
        debug::flush();
    }
    heap::trim(keep) > 0
}
