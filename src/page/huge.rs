//! Huge pages under `HugePages::Auto`: whether they are cheap just now, and which large blocks get
//! them.
//!
//! A huge page under a block that is touched sparsely is mostly waste. So large blocks get them on
//! credit, which the program earns by filling the blocks that it frees or grows, and loses with the
//! first that it has not filled. The credit is the most that can be wasted.

use super::map::{Plane, STEP};
use super::{HugePages, Run, config};
use crate::os::sys::{self, Advice};
use crate::os::{align_down, align_up};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const HUGE: usize = 2 << 20;
/// A huge page that takes longer than this costs several times its 512 small ones, as when the
/// kernel must compact memory or a hypervisor must supply it. We then do without for a while.
const DEAR_US: u64 = 1000;
/// Credit is saved up to this, or to twice the block that earns it.
const MAX_CREDIT: usize = 64 << 20;
/// Each advised block splits a mapping of the kernel's.
const MAX_ADVISED: usize = 500;

// Relaxed throughout: these guard no data, and a lost update costs one decision.
/// Dear huge pages in a row, and the bytes to allocate before trying another.
static DEAR: AtomicUsize = AtomicUsize::new(0);
static PAUSE: AtomicUsize = AtomicUsize::new(0);
static CREDIT: AtomicUsize = AtomicUsize::new(0);
static ADVISED: AtomicUsize = AtomicUsize::new(0);

pub fn is_automatic() -> bool {
    config::huge_pages() == HugePages::Auto && sys::page_size() == STEP
}

/// Whether `len` bytes must do without, after a dear huge page.
pub fn is_paused(len: usize) -> bool {
    PAUSE
        .fetch_update(Relaxed, Relaxed, |left| (left > 0).then(|| left.saturating_sub(len)))
        .is_ok()
}

/// Faults in the huge page at `start`, which is advised as one, and says whether that was cheap.
///
/// # Safety
/// Nothing needs the contents of the page.
pub unsafe fn populate(start: usize) -> bool {
    // Small pages, or the page table that they have left behind, would keep a huge one out.
    // SAFETY: the caller's promise.
    unsafe { sys::discard(start, HUGE) };
    let cheap = sys::time_us(|| _ = sys::advise(start, HUGE, Advice::Populate)) <= DEAR_US;
    let dear = if cheap { 0 } else { (DEAR.load(Relaxed) + 1).min(6) };
    DEAR.store(dear, Relaxed);
    PAUSE.store(if cheap { 0 } else { (4 * HUGE) << dear }, Relaxed);
    cheap
}

/// The whole huge pages in `range`.
pub fn within(range: Range<usize>) -> Range<usize> {
    align_up(range.start, HUGE)..align_down(range.end, HUGE)
}

/// Advises a block as huge if the credit covers its `fresh` bytes, which lie from `new` on.
///
/// # Safety
/// The caller holds the block, and has put nothing in it from `new` on.
#[inline]
pub unsafe fn offer(block: &Run, new: usize, fresh: usize) {
    if fresh < HUGE || fresh > CREDIT.load(Relaxed) || ADVISED.load(Relaxed) >= MAX_ADVISED {
        return;
    }
    let mut clean = Plane::Dirty.stretches(new..block.end(), false).map(within);
    let Some(first) = clean.find(|pages| !pages.is_empty()) else { return };
    // All of it, since `mremap` moves only what is one mapping.
    if is_paused(fresh) || !sys::advise(block.start(), block.len(), Advice::Huge) {
        return;
    }
    CREDIT.store(CREDIT.load(Relaxed).saturating_sub(fresh), Relaxed);
    ADVISED.fetch_add(1, Relaxed);
    block.advised.set(true);
    // SAFETY: the caller's promise.
    if !unsafe { populate(first.start) } {
        withdraw(block);
    }
}

/// Left in place, the advice would let the kernel fill in again what we purge later.
fn withdraw(block: &Run) {
    if block.advised.get() {
        block.advised.set(false);
        ADVISED.fetch_sub(1, Relaxed);
        sys::advise(block.start(), block.len(), Advice::NoHuge);
    }
}

/// Learns from a block that is about to be freed or resized, and withdraws its advice.
///
/// # Safety
/// The caller holds the block.
#[inline]
pub unsafe fn review(block: &Run) {
    let len = block.len();
    if len < HUGE / 2 || !is_automatic() {
        return;
    }
    withdraw(block);
    // Odd pages, so as not to fall in with a stride. Only one that started as zeroes is evidence.
    let pages = [len / 2, len - len / 8].map(|at| block.start() + (align_down(at, STEP) | STEP));
    let written = |&page: &usize| {
        // SAFETY: a page of the block, which the caller holds.
        (0..STEP / 8).any(|word| unsafe { (page as *const u64).add(word).read_volatile() } != 0)
    };
    let mut evidence = pages.iter().filter(|&&page| !Plane::Dirty.get(page)).peekable();
    if evidence.peek().is_some() {
        let earned = (CREDIT.load(Relaxed) + 2 * len).min(MAX_CREDIT.max(2 * len));
        CREDIT.store(if evidence.all(written) { earned } else { 0 }, Relaxed);
    }
}
