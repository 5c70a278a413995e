//! The `malloc` family.

use crate::entry::{self, Block};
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

/// The forms of asking for an aligned block, over any source of such blocks.
pub trait Aligning {
    /// `align` is a power of two.
    fn aligned(&self, size: usize, align: usize) -> Block;

    #[inline(always)]
    fn aligned_alloc(&self, align: usize, size: usize) -> Block {
        if align.is_power_of_two() { self.aligned(size, align) } else { refuse(libc::EINVAL) }
    }

    #[inline(always)]
    fn memalign(&self, align: usize, size: usize) -> Block {
        self.aligned_alloc(align.checked_next_power_of_two().unwrap_or(0), size)
    }

    #[inline(always)]
    unsafe fn posix_memalign(&self, out: *mut Block, align: usize, size: usize) -> c_int {
        if !align.is_power_of_two() || align < size_of::<Block>() {
            return libc::EINVAL;
        }
        let block = self.aligned(size, align);
        if block.is_null() {
            return libc::ENOMEM;
        }
        // SAFETY: the C contract.
        unsafe { out.write(block) };
        0
    }

    #[inline(always)]
    fn valloc(&self, size: usize) -> Block {
        self.aligned(size, page_size())
    }

    #[inline(always)]
    fn pvalloc(&self, size: usize) -> Block {
        self.valloc(size.max(1).checked_next_multiple_of(page_size()).unwrap_or(usize::MAX))
    }
}

/// Our own heap, whoever has `malloc`.
struct Own;

impl Aligning for Own {
    #[inline(always)]
    fn aligned(&self, size: usize, align: usize) -> Block {
        entry::aligned(size, align)
    }
}

pub fn aligned_alloc(align: usize, size: usize) -> Block {
    Own.aligned_alloc(align, size)
}

pub fn memalign(align: usize, size: usize) -> Block {
    Own.memalign(align, size)
}

pub unsafe fn posix_memalign(out: *mut Block, align: usize, size: usize) -> c_int {
    // SAFETY: the C contract.
    unsafe { Own.posix_memalign(out, align, size) }
}

pub fn valloc(size: usize) -> Block {
    Own.valloc(size)
}

pub fn pvalloc(size: usize) -> Block {
    Own.pvalloc(size)
}

#[inline(always)]
pub unsafe fn malloc_usable_size(block: Block) -> usize {
    // SAFETY: the C contract.
    unsafe { entry::usable_size(block) }
}
