//! Pools over the caller's memory.

use super::error::Error;
use crate::genalloc::{self, Chunk, FirstFit, Fit};
use crate::heap::{self, Request};

/// A genalloc pool: hands out ranges of addresses that the caller has added.
///
/// It deals in numbers and never touches the memory, which need not be accessible, so all of it is
/// safe; turning an address into a reference is up to the caller. [`alloc`](Pool::alloc) and
/// [`free`](Pool::free) take no lock, so signal handlers may call them.
///
/// ```
/// let pool = slubmalloc::Pool::new(6)?; // units of 64 bytes
/// pool.add(0x10_0000, 0x8000_0000, 4096)?;
/// let address = pool.alloc(100).unwrap();
/// assert_eq!(pool.virt_to_phys(address), Some(0x8000_0000));
/// assert_eq!(pool.avail(), 4096 - 128);
/// pool.free(address, 100)?;
/// assert!(pool.free(address, 100).is_err());
/// # Ok::<(), slubmalloc::Error>(())
/// ```
pub struct Pool(genalloc::Pool);

/// # Safety
/// `record` is a block from [`heap::alloc`] that nothing uses any more.
unsafe fn free_record(record: usize) {
    if let Some(run) = heap::run_of(record) {
        // SAFETY: the caller's promise.
        unsafe { heap::free(run, record) }
    }
}

impl Pool {
    /// An empty pool whose smallest unit is 2^`min_order` bytes.
    ///
    /// # Errors
    /// [`Error::Invalid`] if `min_order` is 64 or more.
    pub const fn new(min_order: u32) -> Result<Pool, Error> {
        if min_order < usize::BITS {
            Ok(Pool(genalloc::Pool::new(min_order)))
        } else {
            Err(Error::Invalid)
        }
    }

    /// Adds the whole units of `size` bytes at `base`, whose physical address is `phys`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if that is less than a unit or wraps around; [`Error::Overlap`];
    /// [`Error::OutOfMemory`] if there is none for the bitmap.
    pub fn add(&self, base: usize, phys: u64, size: usize) -> Result<(), Error> {
        let units = size >> self.0.order();
        if units == 0 || base.checked_add(size).is_none() {
            return Err(Error::Invalid);
        }
        heap::started();
        let record = heap::alloc(Request::new(Chunk::bytes_for(units)).zeroed());
        let record = record.ok_or(Error::OutOfMemory)?;
        // SAFETY: the record is new, zeroed and large enough; the pool keeps it only on success.
        unsafe {
            if !self.0.add(record as *mut Chunk, base, phys, units) {
                free_record(record);
                return Err(Error::Overlap);
            }
        }
        Ok(())
    }

    /// The address of `size` bytes, by first fit. `None` if there is no room or `size` is zero.
    pub fn alloc(&self, size: usize) -> Option<usize> {
        self.0.alloc(size, &FirstFit)
    }

    /// As [`alloc`](Pool::alloc), by the search `fit`, which sees each chunk in the order added.
    ///
    /// ```
    /// use slubmalloc::{Fit, Pool, Search};
    /// struct LastFit;
    /// impl Fit for LastFit {
    ///     fn find(&self, search: &Search) -> Option<usize> {
    ///         let fitting = search.map.holes(0).filter(|hole| hole.len() >= search.units);
    ///         fitting.last().map(|hole| hole.end - search.units)
    ///     }
    /// }
    /// let pool = Pool::new(0)?;
    /// pool.add(1000, 0, 10)?;
    /// assert_eq!(pool.alloc_with(3, &LastFit), Some(1007));
    /// # Ok::<(), slubmalloc::Error>(())
    /// ```
    pub fn alloc_with(&self, size: usize, fit: &(impl Fit + ?Sized)) -> Option<usize> {
        self.0.alloc(size, fit)
    }

    /// Frees `size` bytes at `address`.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless the range starts a unit and is wholly allocated.
    pub fn free(&self, address: usize, size: usize) -> Result<(), Error> {
        if self.0.free(address, size) { Ok(()) } else { Err(Error::Invalid) }
    }

    /// The free bytes.
    pub fn avail(&self) -> usize {
        self.0.avail()
    }

    /// The bytes in all chunks.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// The physical address of `address`, if it is in a chunk.
    pub fn virt_to_phys(&self, address: usize) -> Option<u64> {
        self.0.virt_to_phys(address)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        while let Some(record) = self.0.pop_chunk() {
            // SAFETY: `add` allocated it, and it is unlinked.
            unsafe { free_record(record as usize) }
        }
    }
}

impl core::fmt::Debug for Pool {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        out.debug_struct("Pool").field("size", &self.size()).field("avail", &self.avail()).finish()
    }
}
