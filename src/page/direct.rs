//! Runs in mappings of their own, made without any lock, for the reserve.
//!
//! The descriptor is in a page of its own at the end of the mapping.

use super::{Kind, Run, map};
use crate::os::sys::{self, page_size};
use crate::os::{align_up, plain::Plain, plain::zeroed_struct};

zeroed_struct! {
    #[repr(C)]
    struct Trailer {
        run: Run,
        mapping: Plain<usize>,
        mapping_len: Plain<usize>,
    }
}

impl Trailer {
    /// The part of the map that leads here: all of a chunk, and of a block as much as its
    /// alignment, which is as far in as debugging puts the program's pointer.
    fn entries(&self) -> core::ops::Range<usize> {
        let (run, align) = (&self.run, self.mapping_len.get() - self.run.len());
        let len = if run.kind() == Kind::ReserveChunk {
            run.len()
        } else {
            run.len().min(align + map::STEP)
        };
        run.start()..run.start() + len
    }
}

/// Maps a run of zeroes. `len` and `align` are at most `MAX_REQUEST`.
pub fn alloc(len: usize, align: usize, kind: Kind) -> Option<&'static Run> {
    let (len, align) = (align_up(len.max(1), page_size()), align.max(page_size()));
    let mapping = sys::map(0, len + align)?;
    let start = align_up(mapping, align);
    // SAFETY: a zeroed page follows the run, since `start` is at most `align` less a page in.
    let trailer = unsafe { &*((start + len) as *const Trailer) };
    trailer.mapping.set(mapping);
    trailer.mapping_len.set(len + align);
    trailer.run.describe(start, len, kind, 0);
    let entries = trailer.entries();
    if map::prepare(entries.clone(), None).is_none() {
        // SAFETY: just mapped, and not yet known to anyone.
        unsafe { sys::unmap(mapping, len + align) };
        return None;
    }
    map::set(entries, Some(&trailer.run));
    Some(&trailer.run)
}

/// Unmaps a run and its descriptor.
///
/// # Safety
/// `run` came from [`alloc`], and nothing uses it or its memory again.
pub unsafe fn free(run: &'static Run) {
    // SAFETY: such a descriptor starts a trailer, and the caller gives up the mapping.
    unsafe {
        let trailer = &*(run as *const Run).cast::<Trailer>();
        map::set(trailer.entries(), None);
        sys::unmap(trailer.mapping.get(), trailer.mapping_len.get());
    }
}
