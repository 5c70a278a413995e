//! Giving pages back while their addresses stay mapped.
//!
//! Some emulators and sandboxes answer `madvise` with success and do nothing. Callers take a page
//! that has been discarded to be zero, so here that counts as a failure.

use super::bits::{align_down, align_up};
use super::plain::Plain;
use super::sys::{self, page_size};
use core::ops::Range;

/// A page has been seen to become zero.
static HAS_WORKED: Plain<bool> = Plain::zero();
static IS_IGNORED: Plain<bool> = Plain::zero();

/// Returns whole pages to the system; they are zero afterwards only if this succeeds.
///
/// # Safety
/// The caller holds the pages, and nothing needs their contents.
pub unsafe fn discard(pages: Range<usize>) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let is_believed = !IS_IGNORED.get() && (HAS_WORKED.get() || works_on(pages.start));
        is_believed && sys::take_away(pages, libc::MADV_DONTNEED) && reaches_the_kernel()
    }
}

/// Discards one page, and looks at it. An emulator whose own pages are larger fails this too.
///
/// # Safety
/// As for [`discard`].
#[cold]
unsafe fn works_on(page: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let byte = page as *mut u8;
        let before = byte.read_volatile();
        byte.write_volatile(1);
        let is_taken = sys::take_away(page..page + page_size(), libc::MADV_DONTNEED);
        let is_zero = byte.read_volatile() == 0;
        if !is_zero {
            // The page may be one that counts as zero already, such as a clean one or the map's.
            byte.write_volatile(before);
        }
        if is_taken {
            (if is_zero { &HAS_WORKED } else { &IS_IGNORED }).set(true);
        }
        is_zero
    }
}

/// Whether this thread's `madvise` refuses a start that is not aligned. A filter may have come at
/// any time, and for one thread only, but it never goes again.
fn reaches_the_kernel() -> bool {
    // SAFETY: the range is empty.
    let refuses = !unsafe { sys::take_away(1..1, libc::MADV_DONTNEED) };
    if !refuses {
        IS_IGNORED.set(true);
    }
    refuses
}

/// Discards the pages that lie wholly in `range`, if there are any.
///
/// # Safety
/// As for [`discard`].
pub unsafe fn discard_within(range: Range<usize>) {
    let pages = align_up(range.start, page_size())..align_down(range.end, page_size());
    if !pages.is_empty() {
        // SAFETY: a part of the caller's range.
        unsafe { discard(pages) };
    }
}

/// Discards all of `pages` that the kernel will take, and shows `kept` the others. One locked page
/// fails a whole call, so this halves the range until it has found them.
///
/// # Safety
/// As for [`discard`].
pub unsafe fn discard_around(pages: Range<usize>, kept: &mut dyn FnMut(Range<usize>)) {
    // SAFETY: the caller's promise, for the whole and for its parts.
    unsafe {
        if discard(pages.clone()) {
            return;
        }
        let middle = pages.start + align_down(pages.len() / 2, page_size());
        if middle == pages.start || IS_IGNORED.get() {
            return kept(pages);
        }
        discard_around(pages.start..middle, kept);
        discard_around(middle..pages.end, kept);
    }
}

/// Lets the kernel take whole pages when it needs them. Until each is next written, it may become
/// zero at any time. False if the kernel refuses.
///
/// # Safety
/// As for [`discard`].
pub unsafe fn free_lazily(pages: Range<usize>) -> bool {
    // SAFETY: the caller's promise.
    !IS_IGNORED.get() && unsafe { sys::take_away(pages, libc::MADV_FREE) }
}
