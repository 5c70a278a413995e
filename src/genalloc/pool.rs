//! A pool over memory that its caller supplies, and that it never touches.

use super::bitmap::Bitmap;
use super::fit::{Fit, Search};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

/// A piece of the caller's memory. Its bitmap follows it.
#[repr(C)]
pub struct Chunk {
    /// Chunks are in the order in which they were added.
    next: AtomicPtr<Chunk>,
    base: usize,
    phys: u64,
    units: usize,
    /// Free units. It lags behind the bitmap, and is only a hint while calls are under way.
    avail: AtomicUsize,
}

impl Chunk {
    /// The zeroed bytes that the record of a chunk of `units` needs.
    pub fn bytes_for(units: usize) -> usize {
        size_of::<Chunk>() + units.div_ceil(64) * 8
    }
}

/// A chunk's address, with the provenance of its bitmap.
#[derive(Clone, Copy)]
struct Entry<'a>(*mut Chunk, &'a Chunk);

impl<'a> Entry<'a> {
    fn at(link: &'a AtomicPtr<Chunk>) -> Option<Self> {
        // Acquire pairs with the Release in `Pool::add`.
        let chunk = link.load(Acquire);
        // SAFETY: a linked chunk lasts as long as its pool.
        unsafe { chunk.as_ref() }.map(|reference| Entry(chunk, reference))
    }

    fn map(self) -> Bitmap<'a> {
        // SAFETY: `Pool::add` was promised these words behind the chunk.
        let words = unsafe {
            core::slice::from_raw_parts(
                self.0.add(1).cast::<AtomicU64>(),
                self.1.units.div_ceil(64),
            )
        };
        Bitmap::new(words, self.1.units)
    }
}

/// Chunks of units of 2^`order` bytes.
pub struct Pool {
    order: u32,
    chunks: AtomicPtr<Chunk>,
}

impl Pool {
    /// `order` is below 64.
    pub const fn new(order: u32) -> Pool {
        Pool { order, chunks: AtomicPtr::new(core::ptr::null_mut()) }
    }

    pub fn order(&self) -> u32 {
        self.order
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        core::iter::successors(Entry::at(&self.chunks), |entry| Entry::at(&entry.1.next))
    }

    fn units(&self, size: usize) -> usize {
        size.div_ceil(1 << self.order)
    }

    /// Adds `units` at `base`, which do not wrap around. False if they overlap a chunk.
    ///
    /// # Safety
    /// `record` is [`Chunk::bytes_for`] zeroed and aligned bytes; on success the pool keeps them.
    pub unsafe fn add(&self, record: *mut Chunk, base: usize, phys: u64, units: usize) -> bool {
        let (next, avail) = (AtomicPtr::default(), AtomicUsize::new(units));
        // SAFETY: the caller's promise.
        unsafe { record.write(Chunk { next, base, phys, units, avail }) };
        let mut link = &self.chunks;
        // Release pairs with the Acquire in `Entry::at`, and in this exchange when it fails.
        while let Err(other) = link.compare_exchange(core::ptr::null_mut(), record, AcqRel, Acquire)
        {
            // SAFETY: a linked chunk lasts as long as its pool.
            let other = unsafe { &*other };
            if base < other.base + (other.units << self.order)
                && other.base < base + (units << self.order)
            {
                return false;
            }
            link = &other.next;
        }
        true
    }

    pub fn alloc(&self, size: usize, fit: &(impl Fit + ?Sized)) -> Option<usize> {
        let units = Some(self.units(size)).filter(|&units| units > 0)?;
        self.entries().find_map(|entry @ Entry(_, chunk)| {
            let search = Search { map: entry.map(), units, base: chunk.base, order: self.order };
            let mut refused = None;
            // Relaxed, here and below: the count is a hint, and the bitmap orders the memory.
            while chunk.avail.load(Relaxed) as isize >= units as isize && units <= chunk.units {
                let start = fit.find(&search).filter(|&start| start <= chunk.units - units)?;
                if search.map.claim(start..start + units) {
                    chunk.avail.fetch_sub(units, Relaxed);
                    return Some(chunk.base + (start << self.order));
                }
                // A search that keeps naming the same taken place is broken, not unlucky.
                let repeats =
                    refused.filter(|&(place, _)| place == start).map_or(0, |(_, n)| n + 1);
                refused = Some((start, repeats)).filter(|_| repeats < 1000);
                refused?;
            }
            None
        })
    }

    /// The chunk that holds `address`, and the address's offset in it.
    fn holding(&self, address: usize) -> Option<(Entry<'_>, usize)> {
        let mut offsets = self.entries().map(|entry| (entry, address.wrapping_sub(entry.1.base)));
        offsets.find(|(entry, offset)| offset >> self.order < entry.1.units)
    }

    /// False, and nothing changes, unless the range is wholly allocated.
    pub fn free(&self, address: usize, size: usize) -> bool {
        let Some((entry, offset)) = self.holding(address) else { return false };
        let (start, units) = (offset >> self.order, self.units(size));
        let freed = start << self.order == offset
            && (1..=entry.1.units - start).contains(&units)
            && entry.map().release(start..start + units);
        if freed {
            // Relaxed: see `alloc`.
            entry.1.avail.fetch_add(units, Relaxed);
        }
        freed
    }

    pub fn avail(&self) -> usize {
        // Relaxed: see `alloc`. A claim can be counted before the free that it follows.
        let units = |Entry(_, chunk): Entry| {
            (chunk.avail.load(Relaxed) as isize).clamp(0, chunk.units as isize)
        };
        self.entries().map(|entry| (units(entry) as usize) << self.order).sum()
    }

    pub fn size(&self) -> usize {
        self.entries().map(|entry| entry.1.units << self.order).sum()
    }

    pub fn virt_to_phys(&self, address: usize) -> Option<u64> {
        self.holding(address).and_then(|(entry, offset)| entry.1.phys.checked_add(offset as u64))
    }

    /// Unlinks a chunk, and returns its record.
    pub fn pop_chunk(&mut self) -> Option<*mut Chunk> {
        let first = *self.chunks.get_mut();
        // SAFETY: a linked chunk is valid, and `&mut self` shuts out other users.
        *self.chunks.get_mut() = *unsafe { first.as_mut() }?.next.get_mut();
        Some(first)
    }
}
