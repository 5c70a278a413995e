//! Separate heaps.

use super::error::Error;
use crate::entry::{self, heaps};
use crate::heap::Request;
use crate::inspect::debug::Family;
use crate::separate;
use core::alloc::Layout;
use core::ptr::NonNull;

/// Blocks that are counted and bounded together. Dropping the heap frees all that are left.
///
/// Any thread may allocate from it. [`Slubmalloc`](crate::Slubmalloc)'s `dealloc` frees one block
/// early, and its `realloc` keeps a block in its heap.
///
/// ```
/// use std::alloc::Layout;
/// let heap = slubmalloc::Heap::new("query", Some(1 << 20))?;
/// let row = heap.alloc(Layout::new::<[u64; 100]>())?;
/// unsafe { row.cast().write([7u64; 100]) };
/// assert!(heap.bytes() >= 800);
/// assert!(heap.alloc(Layout::new::<[u8; 1 << 20]>()).is_err());
/// # Ok::<(), slubmalloc::Error>(())
/// ```
pub struct Heap(&'static separate::Heap);

impl Heap {
    /// An empty heap. `name` is for statistics, and `limit` bounds [`bytes`](Heap::bytes).
    ///
    /// # Errors
    /// [`Error::Invalid`] for a name of over 255 bytes or with a NUL; [`Error::OutOfMemory`].
    pub fn new(name: &str, limit: Option<usize>) -> Result<Heap, Error> {
        heaps::create(name.as_bytes(), limit).map(Heap).map_err(Error::of_errno)
    }

    /// A block that lasts until it is freed or the heap is dropped.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`], also at the heap's limit.
    pub fn alloc(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        let request = Request::aligned(layout.size(), layout.align()).in_heap(Some(self.0));
        NonNull::new(entry::alloc(request, Family::Malloc).cast()).ok_or(Error::OutOfMemory)
    }

    /// The bytes in its live blocks, at the sizes that they were rounded to.
    pub fn bytes(&self) -> usize {
        self.0.figures().bytes
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: this is the only handle, and using a block takes an `unsafe` of the caller's.
        unsafe { heaps::destroy(self.0) }
    }
}

impl core::fmt::Debug for Heap {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        write!(out, "Heap(\"{}\")", self.0.name)
    }
}
