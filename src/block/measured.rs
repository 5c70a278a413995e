//! A block of SLOB, genalloc or the page allocator, which can have any length.

use super::class::UNIT;
use super::header::{HEADER, units_for};
use crate::os::align_up;
use crate::page::side::GRAIN;
use crate::settings::Tier;

/// A block of up to this length has a header, which the length includes. Longer ones have none.
pub const HEADED_MAX: usize = GRAIN;

/// What a block has been cut from, in two bits.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Source(u8);

impl Source {
    pub const SPAN: Source = Source(0);
    pub const RUN: Source = Source(1);
    pub const CHUNK: Source = Source(2);
    /// How many values two bits have.
    pub const COUNT: usize = 4;

    /// That of the blocks of SLOB, genalloc or the page allocator.
    #[inline(always)]
    pub fn of(tier: Tier) -> Source {
        match tier {
            Tier::Slob => Source::SPAN,
            Tier::Genalloc => Source::CHUNK,
            _ => Source::RUN,
        }
    }

    #[inline(always)]
    pub fn from_bits(word: usize) -> Source {
        Source((word % Source::COUNT) as u8)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % Source::COUNT
    }
}

/// A block with its length and its source.
#[derive(Clone, Copy)]
pub struct Measured {
    pub address: usize,
    /// Its length, in the form that the side table and the magazines keep: see [`last_unit`].
    pub last: usize,
    pub source: Source,
}

impl Measured {
    /// `len` is a multiple of a unit, and not zero.
    #[inline(always)]
    pub fn new(address: usize, len: usize, source: Source) -> Measured {
        Measured { address, last: last_unit(len), source }
    }

    #[inline(always)]
    pub fn units(self) -> usize {
        // Left to itself, the compiler spends more instructions on folding the 1 into each use.
        crate::os::opaque(self.last + 1)
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        (self.last + 1) * UNIT
    }
}

/// The number of the unit that has the last of `size` bytes, which are not 0.
#[inline(always)]
pub fn last_unit(size: usize) -> usize {
    size.wrapping_sub(1) / UNIT
}

/// The longest block whose last unit fits in 16 bits.
pub const PACKED_MAX: usize = UNIT << u16::BITS;

/// The bytes that the program may use of a block of `len`.
#[inline(always)]
pub fn usable(len: usize) -> usize {
    if len <= HEADED_MAX { len - HEADER } else { len }
}

/// The length of a block of SLOB or genalloc for `size` bytes that are aligned to `align`, a unit
/// or more. Without a header it is a multiple of that, so that no slivers lie between such blocks,
/// unless that would add more than a sixteenth.
#[inline(always)]
pub fn length_for(size: usize, align: usize) -> usize {
    if size + align + HEADER <= HEADED_MAX + UNIT {
        units_for(size) * UNIT
    } else {
        let size = size.max(HEADED_MAX + 1);
        align_up(size, if align <= size / 16 { align } else { UNIT })
    }
}
