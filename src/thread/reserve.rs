//! What serves a call that cannot enter the allocator: a lock-free heap for allocations, and a list
//! of frees that are put off until some thread next leaves a slow path.

use crate::block::{UNIT, header, mark};
use crate::budget::Scan;
use crate::genalloc::{Heap, Policy};
use crate::os::plain::Zeroed;
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Run, direct};
use crate::settings::MAX_MEDIUM;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

static HEAP: Heap = Zeroed::ZERO;
/// Allocations, frees and live bytes. Relaxed: statistics.
pub static COUNTS: [AtomicUsize; 3] = Zeroed::ZERO;
/// Linked through the blocks' first words.
static DEFERRED: AtomicUsize = AtomicUsize::new(0);
/// What is left of an earlier such list.
static LEFT_OVER: AtomicUsize = AtomicUsize::new(0);

#[cold]
pub fn alloc(size: usize, align: usize, zero: bool) -> Option<usize> {
    if size + align > MAX_MEDIUM / 4 {
        return map(size, align, Kind::ReserveBlock).map(Run::start);
    }
    let block = HEAP.alloc_once(size, align, Policy { best_fit: false, reserve: true, node: 0 })?;
    if zero {
        // SAFETY: the block is new and this large.
        unsafe { (block as *mut u8).write_bytes(0, size) };
    }
    count(header::units_for(size) * UNIT);
    Some(block)
}

/// A block of zeroes in a mapping of its own, which [`free`] takes.
#[cold]
pub fn map(size: usize, align: usize, kind: Kind) -> Option<&'static Run> {
    direct::alloc(size, align, kind).map(counted)
}

/// Counts `run`, which is from `direct`, as a block that [`free`] takes.
pub fn counted(run: &'static Run) -> &'static Run {
    count(run.len());
    run
}

fn count(bytes: usize) {
    COUNTS[0].fetch_add(1, Relaxed);
    COUNTS[2].fetch_add(bytes, Relaxed);
}

/// Counts a block as freed. One that does not go through [`free`] must be given to `direct::free`.
pub fn count_free(bytes: usize) {
    COUNTS[1].fetch_add(1, Relaxed);
    COUNTS[2].fetch_sub(bytes, Relaxed);
}

/// Makes a block with a mapping of its own `size` bytes long by moving its pages.
///
/// # Safety
/// The caller holds `run`, of kind `ReserveBlock`, and takes the result as its address.
#[cold]
pub unsafe fn resize(run: &'static Run, size: usize) -> Option<usize> {
    let old = run.len();
    // SAFETY: the caller's promise.
    if !unsafe { direct::resize(run, size) } {
        return None;
    }
    COUNTS[2].fetch_add(run.len().wrapping_sub(old), Relaxed);
    Some(run.start())
}

/// The bytes that may be used at `block`, which is in `run`. Aborts if no block starts there.
#[cold]
pub fn usable_size(run: &Run, block: usize) -> usize {
    if run.kind() == Kind::ReserveChunk {
        return header::read(run, block) * UNIT - header::HEADER;
    }
    if block != run.start() {
        misuse(Misuse::NoBlock, block);
    }
    run.len()
}

/// Frees a block of the reserve.
///
/// # Safety
/// The caller gives up `block`, which is in `run`.
#[cold]
pub unsafe fn free(run: &'static Run, block: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        if run.kind() == Kind::ReserveChunk {
            let units = header::read(run, block);
            count_free(units * UNIT);
            HEAP.free(run, block, units);
        } else if block == run.start() {
            count_free(run.len());
            direct::free(run);
        } else {
            misuse(Misuse::NoBlock, block);
        }
    }
}

/// The shrinker: unmaps a chunk that has no block.
pub fn shrink(scan: &mut Scan) -> bool {
    HEAP.shrink(scan)
}

/// Puts off the free of a valid block that is not the reserve's.
///
/// # Safety
/// The caller gives up `block`, which is in `run` and has `usable` bytes.
#[cold]
pub unsafe fn defer(run: &Run, block: usize, usable: usize) {
    // SLAB keeps every byte of an object, so a note from the reserve stands in for it.
    let needs_note = run.kind() == Kind::Slab || usable < UNIT || !block.is_multiple_of(UNIT);
    let Some(entry) =
        (if needs_note { alloc(3 * size_of::<usize>(), UNIT, false) } else { Some(block) })
    else {
        return;
    };
    // SAFETY: the entry is the caller's, and this large.
    unsafe {
        if needs_note {
            (entry as *mut usize).add(2).write(block)
        } else {
            mark::check_live(block, run.kind() == Kind::Slub)
        }
    };
    // Release pairs with the Acquire in `drain_deferred`.
    let _ = DEFERRED.fetch_update(Release, Relaxed, |next| {
        // SAFETY: as above. A second free looks for a plain mark in SLUB, and for a seal elsewhere.
        unsafe {
            mark::seal(entry, next);
            if run.kind() == Kind::Slub {
                mark::set(entry);
            }
        }
        Some(entry)
    });
}

#[inline(always)]
pub fn has_deferred() -> bool {
    // Relaxed: a hint.
    DEFERRED.load(Relaxed) | LEFT_OVER.load(Relaxed) != 0
}

/// Hands about `most` of the blocks whose free was put off to `release`.
pub fn drain_deferred(mut most: usize, mut release: impl FnMut(usize)) {
    let (mut entry, mut lists) = (0, [&LEFT_OVER, &DEFERRED].into_iter());
    loop {
        // Acquire pairs with the Release in `defer`, and with the one below.
        while entry == 0 {
            let Some(list) = lists.next() else { return };
            entry = if list.load(Relaxed) == 0 { 0 } else { list.swap(0, Acquire) };
        }
        if most == 0 && LEFT_OVER.compare_exchange(0, entry, Release, Relaxed).is_ok() {
            return;
        }
        most = most.saturating_sub(1);
        let Some(run) = page::lookup(entry) else { misuse(Misuse::CorruptList, entry) };
        // SAFETY: `defer` wrote these words, and the list is ours now.
        unsafe {
            let is_marked = run.kind() == Kind::Slub && mark::is_set(entry);
            let next =
                if is_marked { Some((entry as *const usize).read()) } else { mark::link(entry) };
            let next = next.unwrap_or_else(|| misuse(Misuse::CorruptList, entry));
            mark::wipe(entry);
            if run.kind() == Kind::ReserveChunk {
                release((entry as *const usize).add(2).read());
                free(run, entry);
            } else {
                release(entry);
            }
            entry = next;
        }
    }
}
