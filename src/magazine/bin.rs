//! The bins that free blocks are sorted into: one for each length up to 512 bytes, and then 16 for
//! each doubling. A bin ends with its longest length.

use crate::block::{PACKED_MAX, UNIT, last_unit};

/// The longest block that a magazine takes.
pub const MAX_LEN: usize = PACKED_MAX;

/// With 8, values of 1 to 2 KiB that are replaced at random lose SLOB's exact fit.
const PER_DOUBLING: usize = 16;

pub const BINS: usize = compute(MAX_LEN) + 1;

/// The logarithm of the width, in units, of the bin for `size` bytes.
#[inline(always)]
const fn log_width(size: usize) -> u32 {
    (((size - 1) / UNIT) | PER_DOUBLING).ilog2() - PER_DOUBLING.ilog2()
}

#[inline(always)]
const fn compute(size: usize) -> usize {
    log_width(size) as usize * PER_DOUBLING + (((size - 1) / UNIT) >> log_width(size))
}

/// The bin for `size` bytes, from 1 to [`MAX_LEN`].
#[inline(always)]
pub fn bin(size: usize) -> usize {
    bin_by_last(last_unit(size))
}

/// The bin of the blocks whose last unit is `last`.
#[inline(always)]
pub fn bin_by_last(last: usize) -> usize {
    static BY_LAST_UNIT: [u8; MAX_LEN / UNIT] = {
        let (mut bins, mut last) = ([0; _], 0);
        while last < bins.len() {
            let (bin, end) =
                (compute((last + 1) * UNIT), last + (1 << log_width((last + 1) * UNIT)));
            while last < end {
                bins[last] = bin as u8;
                last += 1;
            }
        }
        bins
    };
    let bin = BY_LAST_UNIT.get(last).map_or(BINS - 1, |&bin| bin.into());
    // SAFETY: `compute` rises with the size.
    unsafe { core::hint::assert_unchecked(bin < BINS) };
    bin
}

/// The longest length in the bin for `size` bytes.
#[inline]
pub fn longest_like(size: usize) -> usize {
    crate::os::align_up(size, UNIT << log_width(size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bin_is_one_range_of_lengths_at_most_a_sixteenth_wide() {
        for len in (UNIT..MAX_LEN).step_by(UNIT) {
            let is_last = longest_like(len) == len;
            assert_eq!(bin(len + UNIT), bin(len) + usize::from(is_last), "{len}");
            assert_eq!(bin(len + 1 - UNIT), bin(len), "{len}");
            assert!(longest_like(len) - len <= len / PER_DOUBLING, "{len}");
        }
        assert_eq!((bin(UNIT), bin(MAX_LEN)), (0, BINS - 1));
    }
}
