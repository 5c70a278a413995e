//! The `malloc` family.

use crate::entry::{self, Block};
use crate::inspect::debug::Family;
use crate::os::set_errno;
use crate::os::sys::page_size;
use core::ffi::c_int;
use core::ptr::null_mut;

#[cold]
pub(super) fn refuse<T>(error: c_int) -> *mut T {
    set_errno(error);
    null_mut()
}

#[inline(always)]
pub fn malloc(size: usize) -> Block {
    entry::malloc(size)
}

#[inline(always)]
pub unsafe fn free(block: Block) {
    // SAFETY: the C contract.
    unsafe { entry::free(block) }
}

/// An old name for whichever `free` the process has.
pub unsafe fn cfree(block: Block) {
    // SAFETY: the C contract.
    unsafe { libc::free(block) }
}

#[inline(always)]
pub unsafe fn free_sized(block: Block, size: usize) {
    // SAFETY: the C contract.
    unsafe { entry::free_as(block, size, Family::Malloc) }
}

#[inline(always)]
pub unsafe fn free_aligned_sized(block: Block, _align: usize, size: usize) {
    // SAFETY: the C contract.
    unsafe { entry::free_as(block, size, Family::Malloc) }
}

#[inline(always)]
pub fn calloc(count: usize, size: usize) -> Block {
    entry::zeroed(count.saturating_mul(size))
}

#[inline(always)]
pub unsafe fn realloc(block: Block, size: usize) -> Block {
    // SAFETY: the C contract.
    unsafe {
        if block.is_null() || size == 0 {
            malloc_or_free(block, size)
        } else {
            entry::realloc(block, size)
        }
    }
}

/// `realloc` of no block, or to no bytes.
#[inline(never)]
unsafe extern "C" fn malloc_or_free(block: Block, size: usize) -> Block {
    if block.is_null() {
        return entry::malloc(size);
    }
    // SAFETY: the C contract.
    unsafe { entry::free(block) };
    null_mut()
}

pub fn aligned_alloc(align: usize, size: usize) -> Block {
    if align.is_power_of_two() { entry::aligned(size, align) } else { refuse(libc::EINVAL) }
}

pub fn memalign(align: usize, size: usize) -> Block {
    align
        .checked_next_power_of_two()
        .map_or_else(|| refuse(libc::EINVAL), |align| entry::aligned(size, align))
}

pub unsafe fn posix_memalign(out: *mut Block, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<Block>() {
        return libc::EINVAL;
    }
    let block = entry::aligned(size, align);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the C contract.
    unsafe { out.write(block) };
    0
}

pub fn valloc(size: usize) -> Block {
    entry::aligned(size, page_size())
}

pub fn pvalloc(size: usize) -> Block {
    valloc(size.max(1).checked_next_multiple_of(page_size()).unwrap_or(usize::MAX))
}

#[inline(always)]
pub unsafe fn malloc_usable_size(block: Block) -> usize {
    // SAFETY: the C contract.
    unsafe { entry::usable_size(block) }
}
