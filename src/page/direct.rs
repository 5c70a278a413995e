//! Runs in mappings of their own, made without any lock: for the reserve, and for blocks so large
//! that the page allocator's bits for all their pages would themselves take megabytes.

use super::arenas::{admit, dismiss};
use super::map::{self, STEP, Stock};
use super::meta;
use super::run::{Kind, Run};
use crate::os::align_up;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::Stack;
use crate::os::sys::{self, page_size};
use core::ops::Range;

zeroed_struct! {
    struct Mapped {
        run: Run,
        mapping: Plain<usize>,
        mapping_len: Plain<usize>,
        align: Plain<usize>,
    }
}

/// The descriptors of mappings that are gone.
static SPARE: Stack<Run> = Zeroed::ZERO;

impl Mapped {
    /// # Safety
    /// `run` came from [`alloc`].
    unsafe fn of(run: &'static Run) -> &'static Mapped {
        // SAFETY: such a descriptor starts a `Mapped`.
        unsafe { &*(run as *const Run).cast() }
    }

    /// The part of the map that leads here: all of a chunk, and of a block as much as its
    /// alignment, which is as far in as debugging puts the program's pointer.
    fn entries(&self) -> Range<usize> {
        let reach =
            if self.run.kind() == Kind::ReserveChunk { !0 } else { self.align.get() + STEP };
        self.run.start()..self.run.start() + self.run.len().min(reach)
    }
}

/// Maps a run of zeroes. `len` and `align` are at most `MAX_REQUEST`.
pub fn alloc(len: usize, align: usize, kind: Kind) -> Option<&'static Run> {
    let (len, align) = (align_up(len.max(1), page_size()), align.max(page_size()));
    // SAFETY: only this file's descriptors are on the stack.
    let mapped = SPARE.pop().map(|run| unsafe { Mapped::of(run) }).or_else(meta::new)?;
    if !admit(len) {
        SPARE.push(&mapped.run);
        return None;
    }
    let mapping_len = len + align - page_size();
    let Some(mapping) = sys::map(0, mapping_len) else {
        dismiss(len);
        SPARE.push(&mapped.run);
        return None;
    };
    mapped.mapping.set(mapping);
    mapped.mapping_len.set(mapping_len);
    mapped.align.set(align);
    mapped.run.describe(align_up(mapping, align), len, kind, 0);
    mapped.run.clear();
    if map::prepare(mapped.entries(), None).is_none() {
        // SAFETY: just mapped, and not yet known to anyone.
        unsafe { free(&mapped.run) };
        return None;
    }
    map::set(mapped.entries(), Some(&mapped.run));
    Some(&mapped.run)
}

/// Makes a block `len` bytes long by moving its pages; false if that cannot be done.
///
/// # Safety
/// `run` came from [`alloc`]. The caller holds it, and learns its new address from the descriptor.
pub unsafe fn resize(run: &'static Run, len: usize) -> bool {
    // SAFETY: the caller's promise.
    let (mapped, len) = (unsafe { Mapped::of(run) }, align_up(len.max(1), page_size()));
    let Some(mut stock) = (mapped.align.get() == page_size()).then(|| Stock::new(0)).flatten()
    else {
        return false;
    };
    let (more, less) = (len.saturating_sub(run.len()), run.len().saturating_sub(len));
    if !admit(more) {
        return false;
    }
    map::set(mapped.entries(), None);
    // SAFETY: the caller's promise; with that alignment the run is the whole mapping.
    let moved = unsafe { sys::remap(run.start(), run.len(), len) };
    dismiss(if moved.is_some() { less } else { more });
    if let Some(start) = moved {
        mapped.mapping.set(start);
        mapped.mapping_len.set(len);
        run.describe(start, len, run.kind(), 0);
        map::prepare(mapped.entries(), Some(&mut stock)).expect("nodes were stocked");
    }
    map::set(mapped.entries(), Some(run));
    moved.is_some()
}

/// Unmaps a run.
///
/// # Safety
/// `run` came from [`alloc`], and nothing uses it or its memory again.
pub unsafe fn free(run: &'static Run) {
    // SAFETY: the caller's promise.
    unsafe {
        let mapped = Mapped::of(run);
        map::set(mapped.entries(), None);
        sys::unmap(mapped.mapping.get(), mapped.mapping_len.get());
    }
    dismiss(run.len());
    SPARE.push(run);
}
