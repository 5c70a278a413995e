//! A bit for each unit, set while the unit is allocated. Takes no lock. The loom models compile
//! this file as it is.

use crate::os::atomic::{AtomicU64, Ordering::*};
use core::ops::Range;

/// The map of the units in one chunk of a pool, as a search sees it.
///
/// Other threads may change it during the search; the pool checks the result.
#[derive(Clone, Copy)]
pub struct Bitmap<'a> {
    words: &'a [AtomicU64],
    units: usize,
}

/// The index of each word that `units` touches, with the range's bits in that word.
#[inline]
fn masks(units: Range<usize>) -> impl Iterator<Item = (usize, u64)> + Clone {
    (units.start / 64..units.end.div_ceil(64)).map(move |index| {
        let before = units.start.saturating_sub(index * 64);
        let after = (index * 64 + 64).saturating_sub(units.end);
        (index, !0 << before & !0 >> after)
    })
}

impl<'a> Bitmap<'a> {
    pub(crate) fn new(words: &'a [AtomicU64], units: usize) -> Self {
        Bitmap { words, units: units.min(words.len() * 64) }
    }

    pub(crate) fn words(&self) -> &'a [AtomicU64] {
        self.words
    }

    /// How many units the chunk has.
    pub fn units(&self) -> usize {
        self.units
    }

    /// The first unit in `within` that is allocated, or free; else the end of `within`.
    #[inline]
    pub(crate) fn next(&self, within: Range<usize>, allocated: bool) -> usize {
        if within.is_empty() {
            return within.end;
        }
        // Relaxed: a hint; `claim` and `release` decide.
        let wanted = |word: &AtomicU64| word.load(Relaxed) ^ if allocated { 0 } else { !0 };
        let mut words = self.words[within.start / 64..within.end.div_ceil(64)].iter();
        let mut bits = words.next().map_or(0, wanted) & !0 << (within.start % 64);
        if bits == 0 {
            bits = words.by_ref().map(wanted).find(|&bits| bits != 0).unwrap_or(0);
        }
        let word = within.end.div_ceil(64) - words.len() - 1;
        within.end.min(word * 64 + bits.trailing_zeros() as usize)
    }

    /// The first unit from `from` on that is free, as are the next ones to make `len` or to the end
    /// of its word; else the end of the chunk. So the holes that are too small are passed a word at
    /// a time.
    #[inline]
    pub(crate) fn next_roomy(&self, mut from: usize, len: usize) -> usize {
        while from < self.units {
            // Relaxed: as in `next`.
            let (mut blocked, mut covered) =
                (self.words[from / 64].load(Relaxed) >> (from % 64), 1);
            while covered < len.min(64) {
                let step = covered.min(len - covered);
                (blocked, covered) = (blocked | blocked >> step, covered + step);
            }
            let (found, word_end) = (from + blocked.trailing_ones() as usize, (from | 63) + 1);
            if found < word_end {
                return found.min(self.units);
            }
            from = word_end;
        }
        self.units
    }

    /// The stretches of free units, from unit `from` up.
    pub fn holes(&self, mut from: usize) -> impl Iterator<Item = Range<usize>> + use<'a> {
        let map = *self;
        core::iter::from_fn(move || {
            let start = map.next(from..map.units, false);
            from = map.next(start..map.units, true);
            (start < map.units).then_some(start..from)
        })
    }

    /// Sets the bits of `units`, a word at a time. On a clash, undoes its own and returns false.
    #[inline]
    pub(crate) fn claim(&self, units: Range<usize>) -> bool {
        for (done, (index, mask)) in masks(units.clone()).enumerate() {
            let set = |word: u64| (word & mask == 0).then_some(word | mask);
            // Acquire pairs with the Release in `release`: the last user's writes come first.
            if self.words[index].fetch_update(Acquire, Relaxed, set).is_err() {
                for (index, mask) in masks(units).take(done) {
                    // Relaxed: it continues the release sequence of the last real free.
                    self.words[index].fetch_and(!mask, Relaxed);
                }
                return false;
            }
        }
        true
    }

    /// Clears the bits of `units`. Changes nothing, and returns false, unless all are set.
    #[inline]
    pub(crate) fn release(&self, units: Range<usize>) -> bool {
        // Of two threads that free the same range at once, the first word lets one through.
        self.next(units.clone(), false) == units.end
            && masks(units).all(|(index, mask)| {
                let clear = |word: u64| (word & mask == mask).then_some(word & !mask);
                // Release pairs with the Acquire in `claim`.
                self.words[index].fetch_update(Release, Relaxed, clear).is_ok()
            })
    }
}
