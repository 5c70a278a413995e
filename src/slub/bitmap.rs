//! A bit for each object of a slab, in metadata. A slab has one while it has been trimmed, and
//! under the hardened backend for its free map.

use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::page::meta;
use core::sync::atomic::AtomicU64;

const BITS_PER_LINE: usize = 512;
/// A slab has no more objects than this.
pub const MOST_BITS: usize = 4096;

zeroed_struct! {
    /// The first of as many as the slab needs. Relaxed: the words are the slab's owner's.
    pub struct Line {
        words: [AtomicU64; BITS_PER_LINE / 64],
    }
}

impl Node for Line {
    fn below(&self) -> &AtomicU64 {
        &self.words[0]
    }
}

/// The bitmaps that no slab has, by their number of lines.
static SPARE: [Stack<Line>; MOST_BITS / BITS_PER_LINE] = Zeroed::ZERO;

#[derive(Clone, Copy)]
pub struct Bitmap(&'static [Line]);

impl Bitmap {
    /// One with room for `bits`, from 1 to [`MOST_BITS`], and with any contents.
    pub fn new(bits: usize) -> Option<Bitmap> {
        let lines = bits.div_ceil(BITS_PER_LINE);
        match SPARE[lines - 1].pop() {
            // SAFETY: `release` has put it on the stack for its length.
            Some(first) => Some(unsafe { Bitmap::at(first as *const Line as usize, bits) }),
            None => meta::slice(lines).map(Bitmap),
        }
    }

    /// # Safety
    /// `address` is that of a bitmap that was made for `bits`, or for as many lines.
    #[inline(always)]
    pub unsafe fn at(address: usize, bits: usize) -> Bitmap {
        // SAFETY: the caller's promise, and metadata lasts for ever.
        Bitmap(unsafe { core::slice::from_raw_parts(address as _, bits.div_ceil(BITS_PER_LINE)) })
    }

    pub fn address(self) -> usize {
        self.0.as_ptr() as usize
    }

    pub fn release(self) {
        SPARE[self.0.len() - 1].push(&self.0[0]);
    }

    #[inline(always)]
    pub fn words(self) -> &'static [Plain<u64>] {
        // SAFETY: lines are words alone, and a `Plain` is an atomic.
        unsafe { core::slice::from_raw_parts(self.0.as_ptr().cast(), size_of_val(self.0) / 8) }
    }

    pub fn get(self, bit: usize) -> bool {
        self.words()[bit / 64].get() >> (bit % 64) & 1 != 0
    }

    pub fn copy_from(self, words: &[u64]) {
        self.words().iter().zip(words).for_each(|(to, &from)| to.set(from));
    }
}
