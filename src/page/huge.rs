//! Huge pages under `HugePages::Auto`. They go only where no page will stay untouched: under slabs
//! and spans in which every page holds the start of a block.

use super::map::{Plane, STEP};
use crate::os::discard::discard;
use crate::os::sys::{self, Advice};
use crate::os::{align_down, align_up};
use crate::settings::{HugePages, settings};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const HUGE: usize = 2 << 20;
/// A huge page that takes longer than this costs several times its 512 small ones, as when the
/// kernel must compact memory or a hypervisor must supply it. We then do without for a while.
const SLOW_US: u64 = 1000;

// Relaxed throughout: these guard no data, and a lost update costs one decision.
/// Slow huge pages in a row, and the bytes to allocate before trying another.
static SLOW: AtomicUsize = AtomicUsize::new(0);
static PAUSE: AtomicUsize = AtomicUsize::new(0);

pub fn mode() -> HugePages {
    match settings().huge_pages {
        HugePages::Auto if settings().backend.lean => HugePages::Never,
        mode => mode,
    }
}

/// Whether the page of `address` is likely to be a part of a huge one.
pub fn is_in_huge_page(address: usize) -> bool {
    mode() == HugePages::Always || Plane::Huge.get(align_down(address, HUGE))
}

/// `range` without its ends that are parts of huge pages.
pub fn without_breaking(range: Range<usize>) -> Range<usize> {
    let start =
        if is_in_huge_page(range.start) { align_up(range.start, HUGE) } else { range.start };
    let end = if is_in_huge_page(range.end) { align_down(range.end, HUGE) } else { range.end };
    start..end.max(start)
}

/// Notes that pages of `range` have gone, so that no huge page there is whole.
pub fn note_broken(range: Range<usize>) {
    Plane::Huge.fill(align_down(range.start, HUGE)..range.end, false);
}

/// Whether a huge page is worth trying for the next `len` bytes.
pub fn is_worth_trying(len: usize) -> bool {
    let counted_down = |left: usize| (left > 0).then(|| left.saturating_sub(len));
    mode() == HugePages::Auto
        && sys::page_size() == STEP
        && PAUSE.fetch_update(Relaxed, Relaxed, counted_down).is_err()
}

/// Faults in the huge page at `start`; false if the kernel has none.
///
/// The advice is withdrawn at once. Left in place, it would let the kernel fill in again what we
/// purge later.
///
/// # Safety
/// The caller holds the pages, and nothing needs their contents.
pub unsafe fn fault_in(start: usize) -> bool {
    if !sys::advise(start, HUGE, Advice::Huge) {
        PAUSE.store(usize::MAX, Relaxed);
        return false;
    }
    // Small pages, or the page table that they have left behind, would keep a huge one out.
    // SAFETY: the caller's promise.
    unsafe { discard(start..start + HUGE) };
    let started = sys::now_us();
    if !sys::advise(start, HUGE, Advice::Populate) {
        // That advice came with Linux 5.14. One write brings in a huge page as well.
        // SAFETY: the caller's promise.
        unsafe { (start as *mut u8).write_volatile(0) };
    }
    let quick = sys::now_us().saturating_sub(started) <= SLOW_US;
    sys::advise(start, HUGE, Advice::NoHuge);
    Plane::Huge.fill(start..start + STEP, true);
    let slow = if quick { 0 } else { (SLOW.load(Relaxed) + 1).min(6) };
    SLOW.store(slow, Relaxed);
    PAUSE.store(if quick { 0 } else { (4 * HUGE) << slow }, Relaxed);
    true
}
