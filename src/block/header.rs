//! The four bytes in front of a block of SLOB or genalloc: its length in units, and a tag made
//! from its address that tells a live block from anything else.

use super::class::UNIT;
use crate::os::{Misuse, misuse};
use crate::page::Run;

/// The bytes that a header takes. Units start this far below a multiple of 16.
pub const HEADER: usize = 4;

/// The units that hold `size` bytes and their header.
#[inline(always)]
pub fn units_for(size: usize) -> usize {
    (size + HEADER + UNIT - 1) >> UNIT.ilog2()
}

/// Never zero, which is the tag of what is not live.
#[inline(always)]
fn tag(block: usize) -> u32 {
    (block as u32).wrapping_mul(0x9e37_79b1) & 0xffff_0000 | 0x1_0000
}

/// Marks `block` as live and `units` long.
///
/// # Safety
/// The caller holds the units of the block.
#[inline(always)]
pub unsafe fn write(block: usize, units: usize) {
    // SAFETY: the header is the start of the first unit.
    unsafe { ((block - HEADER) as *mut u32).write(tag(block) | units as u32) }
}

/// Marks `block` as no longer live.
///
/// # Safety
/// As for [`write`].
#[inline(always)]
pub unsafe fn erase(block: usize) {
    // SAFETY: as in `write`.
    unsafe { ((block - HEADER) as *mut u32).write(0) }
}

/// What the header of `block` gives as its length, if `has_header`; a wrong tag makes that more
/// than any span has. It takes no branch.
///
/// # Safety
/// If `has_header`, the bytes of one are mapped and aligned.
#[inline(always)]
pub unsafe fn units_if(has_header: bool, block: usize) -> usize {
    let header = core::hint::select_unpredictable(has_header, (block - HEADER) as *const u32, &0);
    // SAFETY: the caller's promise.
    (unsafe { header.read() } ^ tag(block)) as usize
}

/// The length in units of the live block at `block`, if there is one and it has at most `most`.
///
/// # Safety
/// The byte [`HEADER`] bytes below `block` is in a run.
#[inline(always)]
pub unsafe fn units_up_to(block: usize, most: usize) -> Option<usize> {
    if !block.is_multiple_of(UNIT) {
        return None;
    }
    // SAFETY: the header is aligned, and so all in that run.
    let units = unsafe { units_if(true, block) };
    // A wrong tag leaves high bits set, which no run has room for.
    (units.wrapping_sub(1) < most).then_some(units)
}

/// The length in units of the live block at `block`, inside `run`, if there is one.
#[inline(always)]
pub fn check(run: &Run, block: usize) -> Option<usize> {
    // SAFETY: past its start, the header is in the run too.
    (block != run.start()).then(|| unsafe { units_up_to(block, (run.end() - block) / UNIT) })?
}

/// As [`check`], but aborts if there is none.
#[inline(always)]
pub fn read(run: &Run, block: usize) -> usize {
    check(run, block).unwrap_or_else(|| misuse(Misuse::NoBlock, block))
}
