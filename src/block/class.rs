//! The size classes of SLUB and of SLAB's general caches.

/// Every block is aligned to this, and sizes are counted in it.
pub const UNIT: usize = 16;
const MAX_SIZE: usize = crate::settings::MAX_SMALL;
/// How many classes there are.
pub const CLASSES: usize = 62;

/// Steps of 16 bytes up to 512; eight classes for each doubling up to 2 KiB and four up to 8 KiB;
/// then the largest sizes of which 7, 6, ... 2 fit in 64 KiB.
static SIZES: [u16; 64] = {
    let mut sizes = [MAX_SIZE as u16; 64];
    let (mut index, mut size) = (0, 0usize);
    while index < CLASSES {
        size = match size {
            0..512 => size + UNIT,
            512..2048 => size + (1 << size.ilog2()) / 8,
            2048..8192 => size + (1 << size.ilog2()) / 4,
            _ => (64 << 10) / ((64 << 10) / size - 1) / UNIT * UNIT,
        };
        sizes[index] = size as u16;
        index += 1;
    }
    assert!(size == MAX_SIZE);
    sizes
};

static BY_UNITS: [u8; MAX_SIZE / UNIT + 1] = {
    let mut classes = [0; MAX_SIZE / UNIT + 1];
    let (mut units, mut class) = (0, 0);
    while units < classes.len() {
        if units * UNIT > SIZES[class] as usize {
            class += 1;
        }
        classes[units] = class as u8;
        units += 1;
    }
    classes
};

/// A size class.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(u8);

/// One `T` for each class; a power of two long, so that indexing needs no check.
pub type PerClass<T> = [T; 64];

impl Class {
    /// The smallest class that holds `size` bytes.
    #[inline(always)]
    pub fn of(size: usize) -> Option<Class> {
        Class::of_with(size, 0)
    }

    /// The smallest class that holds `size` bytes and a few `more`.
    #[inline(always)]
    pub fn of_with(size: usize, more: usize) -> Option<Class> {
        (size <= MAX_SIZE - more).then(|| Class(BY_UNITS[(size + more + UNIT - 1) >> UNIT.ilog2()]))
    }

    /// The smallest class that holds `size` bytes and is a multiple of `align`.
    pub fn aligned(size: usize, align: usize) -> Option<Class> {
        (Class::of(size)?.0..CLASSES as u8).map(Class).find(|c| c.size() & (align - 1) == 0)
    }

    #[inline(always)]
    pub fn from_index(index: u8) -> Class {
        Class(index)
    }

    pub fn all() -> impl Iterator<Item = Class> {
        (0..CLASSES as u8).map(Class)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize % 64
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        let size = SIZES[self.index()] as usize;
        // SAFETY: the table has no others.
        unsafe { core::hint::assert_unchecked((UNIT..=MAX_SIZE).contains(&size)) };
        size
    }

    /// The request sizes, in units, that this class serves.
    pub fn units(self) -> core::ops::Range<usize> {
        let first = self.0.checked_sub(1).map_or(0, |below| Class(below).size() / UNIT + 1);
        first..self.size() / UNIT + 1
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_multiple_of_an_alignment_gets_a_class_that_keeps_it() {
        for align in (4..=10).map(|shift| 1 << shift) {
            for size in (align..=1024).step_by(align) {
                assert_eq!(super::Class::of(size).unwrap().size() % align, 0);
            }
        }
    }
}
