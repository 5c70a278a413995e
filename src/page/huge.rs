//! Huge pages. A *frame* is the aligned 2 MiB that one can back.
//!
//! Under `HugePages::Auto` they go only where no page will stay untouched, and only for as long as
//! they save more time than they cost. The advice that brings them is withdrawn before any page of
//! theirs is free. Left in place, it would let the kernel fill in again what we purge.

use super::erased;
use super::map::{Plane, STEP};
use crate::os::discard::discard;
use crate::os::plain::Plain;
use crate::os::sys::{self, Advice, page_size};
use crate::os::{align_down, align_up};
use crate::settings::{HugePages, settings};
use core::ops::Range;

pub const HUGE: usize = 2 << 20;

/// What a huge page saves at once: the faults of 512 small ones, and unmapping those. It takes 60
/// µs itself, or some 5 ms where the kernel must compact memory or a hypervisor must supply it.
const SAVED_US: u64 = 1300;
/// It counts for no more than this, since the thread may have been preempted.
const SLOWEST_US: u64 = 6000;
/// Huge pages also save about one part in this many of a program's time, in misses of the TLB.
const TIME_PER_SAVING: u64 = 64;
/// The most savings that can be spent on slow faults in a row.
const MOST_SAVINGS_US: u64 = 5000;

// Hints: a lost update costs one decision.
/// The time, by the fine clock, from which huge pages have saved more than they have cost.
static IN_CREDIT_FROM: Plain<u64> = Plain::zero();
static ARE_REFUSED: Plain<bool> = Plain::zero();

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

/// Notes that pages of `range` are going, so that no huge page there is whole.
pub fn note_broken(range: Range<usize>) {
    Plane::Huge.fill(align_down(range.start, HUGE)..range.end, false);
}

/// The same, and has the kernel split any huge page of which `range` is a part. Otherwise it would
/// keep all of that page, and charge the cgroup for it, until memory runs short. The program or the
/// system may have asked for huge pages that we do not know of.
pub fn break_up(range: Range<usize>) {
    note_broken(range.clone());
    let cuts_first = !range.start.is_multiple_of(HUGE);
    let is_in_one_frame = range.end <= align_up(range.start, HUGE);
    if cuts_first {
        sys::advise(range.start, page_size(), Advice::Cold);
    }
    if !range.end.is_multiple_of(HUGE) && !is_in_one_frame {
        sys::advise(range.end - page_size(), page_size(), Advice::Cold);
    }
}

/// When huge pages are in credit again, after `frames` of them have taken `each_us` at `now`.
fn charged(in_credit_from: u64, now: u64, frames: u64, each_us: u64) -> u64 {
    let from = in_credit_from.max(now.saturating_sub(MOST_SAVINGS_US * TIME_PER_SAVING));
    let time_to_save = |us: u64| frames * us * TIME_PER_SAVING;
    (from + time_to_save(each_us.min(SLOWEST_US))).saturating_sub(time_to_save(SAVED_US))
}

pub fn is_worth_trying() -> bool {
    /// A longer wait means that the clock has stepped back.
    const LONGEST_WAIT_US: u64 = 60_000_000;
    let is_waiting =
        || (1..LONGEST_WAIT_US).contains(&IN_CREDIT_FROM.get().wrapping_sub(sys::now_us()));
    mode() == HugePages::Auto && page_size() == STEP && !ARE_REFUSED.get() && !is_waiting()
}

/// Has the kernel back `frames` with huge pages; false if it has none. The last is faulted in now,
/// and its time stands for all. The others come as they are touched, until [`withdraw`].
///
/// # Safety
/// The caller holds the pages, and nothing needs the contents of the last frame.
pub unsafe fn back(frames: Range<usize>) -> bool {
    let last = frames.end - HUGE;
    erased::check_taken(frames.clone());
    if !sys::advise(frames.start, frames.len(), Advice::Huge) {
        ARE_REFUSED.set(true);
        return false;
    }
    // Small pages, or the page table that they have left behind, would keep a huge one out.
    // SAFETY: the caller's promise.
    unsafe { discard(last..frames.end) };
    let started = sys::now_us();
    if !sys::advise(last, HUGE, Advice::Populate) {
        // That advice came with Linux 5.14. One write brings in a huge page as well.
        // SAFETY: the caller's promise.
        unsafe { (last as *mut u8).write_volatile(0) };
    }
    let (now, count) = (sys::now_us(), (frames.len() / HUGE) as u64);
    IN_CREDIT_FROM.set(charged(IN_CREDIT_FROM.get(), now, count, now.saturating_sub(started)));
    withdraw(last..frames.end);
    frames.step_by(HUGE).for_each(|frame| Plane::Huge.fill(frame..frame + STEP, true));
    true
}

/// Has no more huge pages come in `frames`. Those that are there stay.
pub fn withdraw(frames: Range<usize>) {
    sys::advise(frames.start, frames.len(), Advice::NoHuge);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 frames are huge, if one is wanted every `period_us` and one in `slow` is.
    fn granted(period_us: u64, slow: u64) -> u64 {
        let (mut from, mut count) = (0, 0);
        for now in (0..1000).map(|frame| (1 << 40) + frame * period_us) {
            if now >= from {
                from = charged(from, now, 1, if count % slow == 0 { 5000 } else { 60 });
                count += 1;
            }
        }
        count
    }

    #[test]
    fn quick_faults_pay_for_slow_ones() {
        assert_eq!(granted(1000, 5), 1000);
    }

    #[test]
    fn slow_faults_alone_take_a_small_share_of_the_time() {
        assert_eq!([1000, 10_000, 200_000].map(|period_us| granted(period_us, 1)), [6, 44, 846]);
    }
}
