//! Under the hardened backend, a slab's owner keeps its free objects in a bitmap, the *free map*. That is
//! out of reach of any block, and leaves the objects all zeroes.
//!
//! The bits are in the order in which objects are taken: from eight *streams* in turn, each of which
//! runs up through an eighth of the slab. The backend draws at random from the next few objects. If
//! those were neighbours, the program would walk its data back and forth, which no prefetcher follows:
//! a list of 128-byte nodes took six times as long. This way each stream stays nearly in order.

use super::bitmap::Bitmap;
use crate::os::arch::prefetch;
use crate::os::plain::{Plain, zeroed_struct};

const STREAMS: usize = 8;
const STREAM_BYTES: usize = (u16::MAX as usize + 1) / STREAMS;

zeroed_struct! {
    /// It belongs to whoever has the slab's own list.
    pub(super) struct FreeMap {
        // The address of the bitmap, or zero.
        bitmap: Plain<usize>,
        count: Plain<u16>,
    }
}

/// The size of a slab's objects, and 2^32 over that, rounded up.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub size: usize,
    pub magic: u32,
}

impl Shape {
    /// How many whole objects fit in `bytes`, which are below 2^17.
    #[inline(always)]
    fn objects_in(self, bytes: usize) -> usize {
        (bytes * self.magic as usize) >> u32::BITS
    }

    #[inline(always)]
    fn bits(self) -> usize {
        (self.objects_in(STREAM_BYTES - 1) + 1) * STREAMS
    }

    #[inline(always)]
    fn bit_of(self, object: usize) -> usize {
        self.objects_in(object % STREAM_BYTES) * STREAMS + object / STREAM_BYTES
    }

    /// The inverse, from `origin`.
    #[inline(always)]
    fn objects_by_bit(self, origin: usize) -> impl Fn(usize) -> usize {
        let first = |stream| self.objects_in(stream * STREAM_BYTES + self.size - 1) * self.size;
        let firsts: [usize; STREAMS] = core::array::from_fn(|stream| origin + first(stream));
        move |bit| firsts[bit % STREAMS] + bit / STREAMS * self.size
    }
}

impl FreeMap {
    /// Makes it ready, and empty. `None` if there is no memory.
    pub fn start(&self, shape: Shape) -> Option<()> {
        let bitmap = Bitmap::new(shape.bits())?;
        self.bitmap.set(bitmap.address());
        self.clear(shape);
        Some(())
    }

    /// Undoes `start`, which has had the same shape.
    pub fn end(&self, shape: Shape) {
        if let Some(bitmap) = self.bitmap(shape) {
            self.bitmap.set(0);
            self.count.set(0);
            bitmap.release();
        }
    }

    #[inline(always)]
    fn bitmap(&self, shape: Shape) -> Option<Bitmap> {
        let address @ 1.. = self.bitmap.get() else { return None };
        // SAFETY: `start` has made it for this shape.
        Some(unsafe { Bitmap::at(address, shape.bits()) })
    }

    #[inline(always)]
    fn words(&self, shape: Shape) -> &'static [Plain<u64>] {
        self.bitmap(shape).map_or(&[], Bitmap::words)
    }

    pub fn count(&self) -> u16 {
        self.count.get()
    }

    pub fn clear(&self, shape: Shape) {
        self.words(shape).iter().for_each(|word| word.set(0));
        self.count.set(0);
    }

    /// Adds `objects`, which go by their offsets, and says how many they were. The error is one that it
    /// had already.
    #[inline(always)]
    pub fn add(&self, shape: Shape, objects: impl Iterator<Item = u16>) -> Result<u16, u16> {
        let (words, mut count) = (self.words(shape), 0);
        for object in objects {
            let bit = shape.bit_of(object.into());
            let word = words.get(bit / 64).ok_or(object)?;
            let (old, mask) = (word.get(), 1 << (bit % 64));
            if old & mask != 0 {
                return Err(object);
            }
            word.set(old | mask);
            count += 1;
        }
        self.count.set(self.count.get() + count);
        Ok(count)
    }

    /// Makes it all `capacity` objects of the slab.
    pub fn fill(&self, shape: Shape, capacity: u16) {
        let (words, object_of) = (self.words(shape), shape.objects_by_bit(0));
        // The last stream may have one less than fit in it.
        let whole = shape.objects_in(STREAM_BYTES).saturating_sub(1) * STREAMS / 64;
        words[..whole].iter().for_each(|word| word.set(u64::MAX));
        for bit in whole * 64..shape.bits() {
            let object = object_of(bit);
            if object / STREAM_BYTES == bit % STREAMS && object < usize::from(capacity) * shape.size
            {
                words[bit / 64].set(words[bit / 64].get() | 1 << (bit % 64));
            }
        }
        self.count.set(capacity);
    }

    /// Fills `places` with the addresses of the first objects, and starts to load those. It has enough.
    #[inline(always)]
    pub fn take(&self, shape: Shape, base: usize, places: &[Plain<usize>]) {
        self.count.set(self.count.get() - places.len() as u16);
        let (address_of, mut places) = (shape.objects_by_bit(base), places.iter());
        for (index, word) in self.words(shape).iter().enumerate() {
            let mut bits = word.get();
            while bits != 0 {
                let Some(place) = places.next() else { return word.set(bits) };
                let object = address_of(index * 64 + bits.trailing_zeros() as usize);
                prefetch(object);
                prefetch(object + shape.size - 1);
                place.set(object);
                bits &= bits - 1;
            }
            word.set(0);
        }
    }

    /// The offsets of its objects.
    pub fn objects(&self, shape: Shape) -> impl Iterator<Item = usize> {
        let words = self.words(shape);
        let is_set = move |bit: &usize| words[bit / 64].get() >> (bit % 64) & 1 != 0;
        (0..words.len() * 64).filter(is_set).map(shape.objects_by_bit(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Class;
    use crate::os::plain::Zeroed;

    #[test]
    fn each_object_has_a_bit_of_its_own() {
        for size in Class::all().map(Class::size) {
            let shape = Shape { size, magic: u32::MAX / size as u32 + 1 };
            let object_of = shape.objects_by_bit(0);
            for object in (0..=(1 << 16) - size).step_by(size) {
                assert!(shape.bit_of(object) < shape.bits(), "{size} {object}");
                assert_eq!(object_of(shape.bit_of(object)), object, "{size}");
            }
            let (map, capacity) = (FreeMap::ZERO, (1 << 16) / size);
            map.start(shape).unwrap();
            map.fill(shape, capacity as u16);
            let mut all: Vec<_> = map.objects(shape).collect();
            all.sort();
            assert!(all.into_iter().eq((0..capacity).map(|index| index * size)), "{size}");
        }
    }
}
