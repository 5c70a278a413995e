//! The searches.

use super::bitmap::Bitmap;

/// What a search is asked.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Search<'a> {
    /// The chunk's units.
    pub map: Bitmap<'a>,
    /// How many free units in a row are wanted; never zero.
    pub units: usize,
    /// The address of unit 0.
    pub base: usize,
    /// A unit is 2^`order` bytes.
    pub order: u32,
}

/// A way to choose where in a chunk a block goes.
pub trait Fit {
    /// The first unit of a free stretch of `search.units`, or `None` to try the next chunk.
    fn find(&self, search: &Search) -> Option<usize>;
}

/// The lowest place that fits.
#[derive(Clone, Copy, Debug, Default)]
pub struct FirstFit;

/// The start of the smallest hole that fits.
#[derive(Clone, Copy, Debug, Default)]
pub struct BestFit;

/// The lowest place that fits and whose address is a multiple of this many bytes.
#[derive(Clone, Copy, Debug)]
pub struct AlignedFit(pub usize);

/// The lowest fit from unit `from` up that `adjust`, which only moves a place up, leaves alone.
#[inline]
pub(super) fn first(
    map: Bitmap,
    mut from: usize,
    units: usize,
    adjust: impl Fn(usize) -> Option<usize>,
) -> Option<usize> {
    loop {
        let start = adjust(map.next_roomy(from, units))?;
        let end = start.checked_add(units).filter(|&end| end <= map.units())?;
        from = map.next(start..end, true);
        if from == end {
            return Some(start);
        }
    }
}

/// The smallest hole that fits, among the first `choices` that do from unit `from` up.
pub(super) fn best(map: Bitmap, from: usize, units: usize, choices: usize) -> Option<usize> {
    let mut best: Option<core::ops::Range<usize>> = None;
    let fit = |from: usize| {
        first(map, from, units, Some).map(|start| start..map.next(start..map.units(), true))
    };
    for hole in core::iter::successors(fit(from), |hole| fit(hole.end)).take(choices) {
        if hole.len() == units {
            return Some(hole.start);
        }
        best = best.filter(|best| best.len() <= hole.len()).or(Some(hole));
    }
    best.map(|hole| hole.start)
}

impl Fit for FirstFit {
    fn find(&self, search: &Search) -> Option<usize> {
        first(search.map, 0, search.units, Some)
    }
}

impl Fit for BestFit {
    fn find(&self, search: &Search) -> Option<usize> {
        best(search.map, 0, search.units, usize::MAX)
    }
}

impl Fit for AlignedFit {
    fn find(&self, search: &Search) -> Option<usize> {
        first(search.map, 0, search.units, |unit| {
            let address = search.base.checked_add(unit << search.order)?;
            let offset = address.checked_next_multiple_of(self.0.max(1))? - search.base;
            // If the aligned address is inside a unit, the base rules out this alignment.
            offset.is_multiple_of(1 << search.order).then_some(offset >> search.order)
        })
    }
}
