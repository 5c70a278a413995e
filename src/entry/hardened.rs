//! The calls while the hardened backend is the only mode that is on. They serve objects of slabs
//! themselves, and leave the rest to `modes`.

use super::modes::{self as moded, Block, or_fail};
use crate::hardened::{self, Object};
use crate::heap::Request;
use crate::inspect::debug::{Family, Release};
use crate::settings::MAX_SMALL;

#[inline(never)]
pub(super) extern "C" fn malloc(size: usize) -> Block {
    #[inline(never)]
    extern "C" fn slowpath(size: usize) -> Block {
        or_fail(hardened::alloc(Request::new(size), 0), size)
    }
    hardened::alloc_or(size, size, || slowpath(size))
}

/// Every block has only zeroes, but a large one is erased in another way if that was asked for.
#[inline(always)]
pub(super) fn zeroed(size: usize) -> Block {
    if size <= MAX_SMALL {
        malloc(size)
    } else {
        moded::alloc(Request::new(size).zeroed(), Family::Malloc)
    }
}

/// # Safety
/// `block` is null, or the caller gives it up.
#[inline(never)]
pub(super) unsafe extern "C" fn free(block: Block) {
    // SAFETY: the caller's promise.
    unsafe {
        match Object::at(block as usize) {
            Some(object) => object.free(None),
            None => free_other(block, usize::MAX),
        }
    }
}

/// The same for a block that the program says has `size` bytes, unless that is `usize::MAX`.
///
/// # Safety
/// As for [`free`].
#[inline(never)]
pub(super) unsafe extern "C" fn free_sized(block: Block, size: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match Object::at(block as usize) {
            Some(object) => object.free(Release::new(Family::Any, size).size),
            None => free_other(block, size),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn free_other(block: Block, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { moded::free(block, Release::new(Family::Any, size)) }
}

/// # Safety
/// `block` is null or live.
#[inline(never)]
pub(super) unsafe extern "C" fn usable_size(block: Block) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        match Object::at(block as usize) {
            Some(object) => object.size(),
            None => moded::usable_size(block),
        }
    }
}
