//! Memory for metadata: zeroed, never freed and never unmapped, so that a stale reference to
//! metadata is always safe to read. Takes no lock.

use crate::os::plain::Zeroed;
use crate::os::{align_up, sys};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const LINE: usize = 64;
const PAGE: usize = 4096;
const MIN_BLOCK: usize = 320 << 10;
/// What is unused of the last block is address space that a process under a limit cannot have.
const MAX_BLOCK: usize = 512 << 10;
/// While metadata takes less than `LITTLE`, a piece of `LARGE` or more does not start a second block. `mlockall`
/// counts unused ones too, and a small program has to fit in the usual limit of 8 MiB.
const LITTLE: usize = 2 * MIN_BLOCK;
const LARGE: usize = 64 << 10;

/// The next free address in the high 48 bits, and the cache lines left there in the low 16.
/// Relaxed throughout: the exchange only divides fresh memory, and publishes nothing.
static CURSOR: AtomicUsize = AtomicUsize::new(0);
/// The address space that metadata takes.
pub static MAPPED: AtomicUsize = AtomicUsize::new(0);

fn mapped() -> usize {
    MAPPED.load(Relaxed)
}

/// Counts memory that was mapped elsewhere and has become metadata.
pub(super) fn adopt(len: usize) {
    MAPPED.fetch_add(len, Relaxed);
}

/// Address space that is mapped for metadata and untouched: its start over 4 KiB in the high 36
/// bits, and its length likewise in the low 28. Relaxed, as `CURSOR` is.
static SET_ASIDE: AtomicUsize = AtomicUsize::new(0);

fn set_aside_in(word: usize) -> Range<usize> {
    (word >> 28) * PAGE..((word >> 28) + word % (1 << 28)) * PAGE
}

fn word_for(range: Range<usize>) -> usize {
    (range.start / PAGE) << 28 | (range.len() / PAGE)
}

/// Maps `more` bytes for metadata now, so that none need be mapped for a while.
pub(super) fn set_aside(more: usize) {
    let len = set_aside_in(SET_ASIDE.load(Relaxed)).len() + align_up(more, sys::page_size());
    let Some(start) = (len < PAGE << 28).then(|| sys::map(0, len)).flatten() else { return };
    sys::advise(start, len, sys::Advice::NoHuge);
    replace_set_aside(start..start + len);
}

/// Unmaps what is left of that.
pub(super) fn release_set_aside() {
    replace_set_aside(0..0);
}

fn replace_set_aside(new: Range<usize>) {
    let old = set_aside_in(SET_ASIDE.swap(word_for(new), Relaxed));
    if !old.is_empty() {
        // SAFETY: nobody has had any of it, and now nobody can.
        unsafe { sys::unmap(old.start, old.len()) };
    }
}

fn map(len: usize) -> Option<usize> {
    let cut = |word: usize| {
        let (left, len) = (set_aside_in(word), align_up(len, sys::page_size()));
        (left.len() >= len).then(|| word_for(left.start + len..left.end))
    };
    let start = match SET_ASIDE.fetch_update(Relaxed, Relaxed, cut) {
        Ok(word) => set_aside_in(word).start,
        Err(_) => sys::map(0, len)?,
    };
    adopt(len);
    Some(start)
}

/// `size` zero bytes that start a page of 4 KiB.
pub(super) fn pages(size: usize) -> Option<usize> {
    Some(align_up(bytes(size + PAGE - LINE)?, PAGE))
}

/// `size` zero bytes that start a cache line.
fn bytes(size: usize) -> Option<usize> {
    let size = align_up(size, LINE);
    if size > MIN_BLOCK / 2 {
        return map(size);
    }
    let cursor = |next: usize, room: usize| (next << 16) | (room / LINE);
    let mut seen = CURSOR.load(Relaxed);
    loop {
        let (next, room) = (seen >> 16, (seen & 0xffff) * LINE);
        if room < size {
            if size >= LARGE && (MIN_BLOCK..LITTLE).contains(&mapped()) {
                return map(size);
            }
            let len = align_up(mapped() / 4, MIN_BLOCK).clamp(MIN_BLOCK, MAX_BLOCK);
            // Near a limit on address space, there may be room for just this.
            let least = align_up(size, sys::page_size());
            let (start, len) = map(len).zip(Some(len)).or_else(|| map(least).zip(Some(least)))?;
            if len == MAX_BLOCK {
                // Metadata is touched sparsely.
                sys::advise(start, len, sys::Advice::NoHuge);
            }
            CURSOR.store(cursor(start + size, len - size), Relaxed);
            return Some(start);
        }
        match CURSOR.compare_exchange(seen, cursor(next + size, room - size), Relaxed, Relaxed) {
            Ok(_) => return Some(next),
            Err(now) => seen = now,
        }
    }
}

/// A zeroed `T` that lasts for ever.
pub fn new<T: Zeroed>() -> Option<&'static T> {
    slice(1)?.first()
}

/// `len` zeroed `T` that last for ever.
pub fn slice<T: Zeroed>(len: usize) -> Option<&'static [T]> {
    const { assert!(align_of::<T>() <= LINE) };
    let start = bytes(len * size_of::<T>())?;
    // SAFETY: the memory is fresh, aligned, zero and never freed.
    Some(unsafe { core::slice::from_raw_parts(start as *const T, len) })
}
