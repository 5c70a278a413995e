//! The global allocator and its statistics.

use super::error::Error;
use crate::block::UNIT;
use crate::entry;
use crate::heap::{self, Request};
use crate::inspect::debug::Family;
use crate::inspect::stats::Stats;
use crate::inspect::{report, totals};
use crate::settings::Format;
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
    /// [`Invalid`](Error::Invalid) if there is no such node. Without `SLUBMALLOC_NUMA`
    /// there is only node 0.
    pub fn alloc_on_node(&self, layout: Layout, node: usize) -> Result<NonNull<u8>, Error> {
        let node = Some(heap::node(node).ok_or(Error::Invalid)?);
        let block = entry::alloc(
            Request::aligned(layout.size(), layout.align()).on_node(node),
            Family::Malloc,
        );
        NonNull::new(block.cast()).ok_or(Error::OutOfMemory)
    }
}

// SAFETY: blocks are distinct, aligned and large enough, and no call unwinds.
unsafe impl GlobalAlloc for Slubmalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        entry::aligned(layout.size(), layout.align()).cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match layout.align() {
            ..=UNIT => entry::zeroed(layout.size()).cast(),
            align => {
                entry::alloc(Request::aligned(layout.size(), align).zeroed(), Family::Malloc).cast()
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up the block.
        unsafe { entry::free_as(block.cast(), layout.size(), Family::Malloc) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block is live and the caller's.
        unsafe { entry::realloc_aligned(block.cast(), size, layout.align()).cast() }
    }
}

/// How much memory the allocator has. Once the process has had more than 16 threads at a time, the
/// latest calls of other threads may be missing.
pub fn stats() -> Stats {
    totals::read().0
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
    entry::trim(0)
}
