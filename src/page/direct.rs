//! Runs in mappings of their own, made without any lock: for the reserve, and for blocks so large
//! that the page allocator's bits for all their pages would themselves take megabytes. Memory that
//! the program supplies is described in the same way.

use super::arenas;
use super::map::{self, STEP, SpareNodes};
use super::meta;
use super::run::{Kind, Run};
use crate::os::align_up;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::Stack;
use crate::os::sys::{self, page_size};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

zeroed_struct! {
    struct Mapped {
        run: Run,
        mapping: Plain<usize>,
        // Zero if the memory is not ours to unmap.
        mapping_len: Plain<usize>,
        align: Plain<usize>,
    }
}

/// The bytes of all these runs. Relaxed: it guards no data.
static BYTES: AtomicUsize = AtomicUsize::new(0);

fn admit(len: usize) -> bool {
    arenas::admit(len).then(|| BYTES.fetch_add(len, Relaxed)).is_some()
}

fn dismiss(len: usize) {
    BYTES.fetch_sub(len, Relaxed);
    arenas::dismiss(len);
}

/// Counts all runs against a limit that was not there from the start.
pub fn recount_for_limit() {
    arenas::recount_admitted(BYTES.load(Relaxed));
}

/// The descriptors of mappings that are gone.
static SPARE: Stack<Run> = Zeroed::ZERO;

impl Mapped {
    /// # Safety
    /// `run` came from [`alloc`] or [`adopt`].
    unsafe fn of(run: &'static Run) -> &'static Mapped {
        // SAFETY: such a descriptor starts a `Mapped`.
        unsafe { &*(run as *const Run).cast() }
    }

    /// The part of the map that leads here: all of a chunk or a span, and of a block as much as its
    /// alignment, which is as far in as debugging puts the program's pointer.
    fn entries(&self) -> Range<usize> {
        let has_many = matches!(self.run.kind(), Kind::ReserveChunk | Kind::HeapSpan);
        let reach = if has_many { !0 } else { self.align.get() + STEP };
        self.run.start()..self.run.start() + self.run.len().min(reach)
    }
}

/// Maps a run of zeroes. `len` and `align` are at most `MAX_REQUEST`.
pub fn alloc(len: usize, align: usize, kind: Kind) -> Option<&'static Run> {
    let (len, align) = (align_up(len.max(1), page_size()), align.max(page_size()));
    let mapping_len = len + align - page_size();
    describe(len, align, kind, || Some((sys::map(0, mapping_len)?, mapping_len)))
}

/// Makes a run of the program's own memory. `None` if that is not whole pages at a multiple of
/// `align`, or starts or ends in memory of ours.
pub fn adopt(memory: Range<usize>, align: usize, kind: Kind) -> Option<&'static Run> {
    let align = align.max(page_size());
    let is_ours = |address: usize| map::owns(address) || map::get(address).is_some();
    if !memory.start.is_multiple_of(align) || is_ours(memory.start) || is_ours(memory.end - 1) {
        return None;
    }
    describe(memory.len(), align, kind, || Some((memory.start, 0)))
}

/// Whether `run`, which is in use, came from [`adopt`].
pub fn is_adopted(run: &'static Run) -> bool {
    let is_direct = || run.kind() == Kind::HeapMapping || !map::owns(run.start());
    // SAFETY: such a run is this file's.
    run.kind().is_separate() && is_direct() && unsafe { Mapped::of(run) }.mapping_len.get() == 0
}

/// A run in the mapping whose address and length `map` gives.
fn describe(
    len: usize,
    align: usize,
    kind: Kind,
    map: impl FnOnce() -> Option<(usize, usize)>,
) -> Option<&'static Run> {
    // SAFETY: only this file's descriptors are on the stack.
    let mapped = SPARE.pop().map(|run| unsafe { Mapped::of(run) }).or_else(meta::new)?;
    if !admit(len) {
        SPARE.push(&mapped.run);
        return None;
    }
    let Some((mapping, mapping_len)) = map() else {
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
        // SAFETY: it is not yet known to anyone.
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
    let Some(mut spare) = (mapped.align.get() == page_size()).then(|| SpareNodes::new(0)).flatten()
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
        map::prepare(mapped.entries(), Some(&mut spare)).expect("nodes were stocked");
    }
    map::set(mapped.entries(), Some(run));
    moved.is_some()
}

/// Unmaps a run, or forgets one that was adopted.
///
/// # Safety
/// `run` came from [`alloc`] or [`adopt`], and nothing uses it or its memory again.
pub unsafe fn free(run: &'static Run) {
    // SAFETY: the caller's promise.
    unsafe {
        let mapped = Mapped::of(run);
        map::set(mapped.entries(), None);
        if mapped.mapping_len.get() != 0 {
            sys::unmap(mapped.mapping.get(), mapped.mapping_len.get());
        }
    }
    dismiss(run.len());
    SPARE.push(run);
}
