//! The one rule by which `realloc` sizes the blocks of every tier:
//!
//! - A block that grows by a small step gets room, so that such growth takes linear time.
//! - A block stays as it is while it holds the new size and either fits it closely or is growing
//!   into its room.
//! - Otherwise it gets just the new size.
//!
//! To tell growing from shrinking, a block with room keeps a note of its size in its last word.
//! That word lies beyond the size, so it is not the program's to keep. If the program overwrites
//! the note, the block merely loses its room.

use super::modes::Block;
use crate::magazine::MAX_LEN as MAX_CACHED;

const SMALL_STEP: usize = 128;
pub(super) const NOTE: usize = size_of::<usize>();

/// Whether a block of `usable` bytes holds `size` with little to spare.
#[inline(always)]
pub(super) fn fits_closely(usable: usize, size: usize) -> bool {
    size <= usable && usable - size <= (usable / 32 * 3).max(48)
}

/// The size to give a block of `usable` bytes that is to hold `size`. A program that grows it by a
/// fifth or more has made room itself. The amount is set by the `strings` pattern.
#[inline(always)]
pub(super) fn with_room(usable: usize, size: usize) -> usize {
    let is_small_step = size > usable && size - usable < (usable / 5).max(SMALL_STEP);
    let room = (usable.min(MAX_CACHED) / 8 * 3).max(usable / 8);
    if is_small_step { size.max(usable + room) } else { size }
}

/// Where a block has its note. That is the complement of the size, which few data resemble.
#[inline(always)]
pub(super) fn note_of(block: Block, usable: usize) -> *mut usize {
    block.wrapping_byte_add(usable - NOTE).cast()
}

/// Whether a block of the heap is growing into its room. Its note then has the new size.
///
/// # Safety
/// The caller holds `block`, of `usable` bytes, and needs only `size` of them from now on.
#[inline(always)]
pub(super) unsafe fn grows_into_room(block: Block, usable: usize, size: usize) -> bool {
    let note = note_of(block, usable);
    // SAFETY: the word is in the block, beyond the size.
    unsafe {
        if size > usable - NOTE || size.wrapping_sub(!note.read_unaligned()) > usable / 2 {
            return false;
        }
        note.write_unaligned(!size);
    }
    true
}
