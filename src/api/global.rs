//! The global allocator and its statistics.

use crate::heap::{self, Want};
use crate::inspect::{report, stats::Snapshot};
use crate::page::UNIT;
use crate::{Format, Stats, front};
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

/// The allocator, for `#[global_allocator]`.
///
/// It reads the same `SLUBMALLOC_*` variables as the preloaded library. It serves Rust's
/// allocations only: C code in the program keeps its `malloc`, be that libc's or a preloaded one.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: slubmalloc::Slubmalloc = slubmalloc::Slubmalloc;
///
/// let before = slubmalloc::stats().allocated;
/// let buffer = std::hint::black_box(vec![0u8; 1 << 20]);
/// assert!(slubmalloc::stats().allocated >= before + buffer.len());
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Slubmalloc;

impl Slubmalloc {
    /// Allocates on NUMA node `node`; free the block with [`GlobalAlloc::dealloc`].
    ///
    /// # Errors
    /// [`Invalid`](crate::Error::Invalid) if there is no such node. Without `SLUBMALLOC_NUMA`
    /// there is only node 0.
    pub fn alloc_on_node(&self, layout: Layout, node: usize) -> Result<NonNull<u8>, crate::Error> {
        let node = Some(heap::node(node).ok_or(crate::Error::Invalid)?);
        let block = front::alloc(Want { node, ..Want::aligned(layout.size(), layout.align()) });
        NonNull::new(block.cast()).ok_or(crate::Error::OutOfMemory)
    }
}

// SAFETY: blocks are distinct, aligned and large enough, and no call unwinds.
unsafe impl GlobalAlloc for Slubmalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        front::aligned(layout.size(), layout.align()).cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match layout.align() {
            ..=UNIT => front::zeroed(layout.size()).cast(),
            align => {
                front::alloc(Want { zero: true, ..Want::aligned(layout.size(), align) }).cast()
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up the block.
        unsafe { front::free_sized(block.cast(), layout.size()) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block is live and the caller's, and both hold what is copied.
        unsafe {
            if layout.align() <= UNIT {
                return front::realloc(block.cast(), size).cast();
            }
            let new = front::aligned(size, layout.align()).cast::<u8>();
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, layout.size().min(size));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

/// How much memory the allocator has. It takes time in proportion to the slabs that threads own.
pub fn stats() -> Stats {
    Snapshot::take().totals()
}

/// Writes the report that `SLUBMALLOC_STATS` gives at exit.
///
/// ```
/// let mut report = String::new();
/// slubmalloc::write_stats(&mut report, slubmalloc::Format::Json)?;
/// assert!(report.starts_with(r#"{"format_version":1,"#));
/// # Ok::<(), std::fmt::Error>(())
/// ```
///
/// # Errors
/// Those of `out`.
pub fn write_stats(out: &mut dyn core::fmt::Write, format: Format) -> core::fmt::Result {
    report::write(out, format)
}

/// Returns free memory to the system, as `malloc_trim(0)` does; true if any went.
pub fn trim() -> bool {
    front::trim(0)
}
