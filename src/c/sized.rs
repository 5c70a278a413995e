//! The forms of `free` that a program with a `malloc` of its own is likely to leave out.

use super::host::C23;
use crate::entry::Block;
use crate::inspect::debug::Family;

/// An old name for whichever `free` the process has.
pub unsafe fn cfree(block: Block) {
    // SAFETY: the C contract.
    unsafe { libc::free(block) }
}

#[inline(always)]
pub unsafe fn free_sized(block: Block, size: usize) {
    // SAFETY: the C contract.
    unsafe { C23.free_as(block, size, Family::Malloc) }
}

#[inline(always)]
pub unsafe fn free_aligned_sized(block: Block, _align: usize, size: usize) {
    // SAFETY: the C contract.
    unsafe { free_sized(block, size) }
}
