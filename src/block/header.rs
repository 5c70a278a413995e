//! The four bytes in front of a short block of SLOB, or any of genalloc: its length in units, and a
//! tag made from its address that tells a live block from anything else.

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

/// The length in units of the live block at `block`, which is inside `run`. Aborts if there is
/// none.
#[inline(always)]
pub fn read(run: &Run, block: usize) -> usize {
    if block > run.start() && block < run.end() && block.is_multiple_of(UNIT) {
        // SAFETY: the header is aligned, and in the run.
        let units = (unsafe { ((block - HEADER) as *const u32).read() } ^ tag(block)) as usize;
        // A wrong tag leaves high bits set, which no run has room for.
        if units.wrapping_sub(1) < (run.end() - block) / UNIT {
            return units;
        }
    }
    misuse(Misuse::NoBlock, block)
}
