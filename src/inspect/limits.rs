//! What is said and done at the user's limits.

use super::directory::DIRECTORY;
use super::{profile, report};
use crate::os::{keeping_errno, output, sys};
use crate::settings::{Charge, Format, LIVE};
use crate::thread::Thread;
use crate::{heap, page, reclaim};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Calls that keep failing get a report this often.
const QUIET_MS: u64 = 60_000;
/// So many reports may come sooner, each after the heap has fallen well below the limit.
const MOST_EARLY: usize = 10;

/// Whether a failure at `limit` is news. The atomics are relaxed: they guard no data.
fn is_news(limit: usize) -> bool {
    static REPORTED_AT: AtomicU64 = AtomicU64::new(0);
    static EARLY: AtomicUsize = AtomicUsize::new(0);
    let (last, now) = (REPORTED_AT.load(Relaxed), sys::now_ms());
    let is_due = last == 0 || now.abs_diff(last) >= QUIET_MS;
    let is_again = page::fall_under_limit(false) >= limit / 8 && EARLY.load(Relaxed) < MOST_EARLY;
    let is_news = (is_due || is_again)
        && REPORTED_AT.compare_exchange(last, now.max(last + 1), Relaxed, Relaxed).is_ok();
    if is_news {
        page::fall_under_limit(true);
        EARLY.store(if is_due { 0 } else { EARLY.load(Relaxed) + 1 }, Relaxed);
    }
    is_news
}

/// Counts a request that has failed. Each time that the user's limit is reached, says where the memory is.
#[cold]
pub fn out_of_memory(size: usize) {
    DIRECTORY.events.failed_calls.fetch_add(1, Relaxed);
    let limit = if heap::started() { LIVE.limit.get() } else { 0 };
    if limit != 0 && is_news(limit) {
        output::report(|out| {
            writeln!(
                out,
                "slubmalloc: out of memory: {size} bytes wanted under SLUBMALLOC_LIMIT={limit}"
            );
            let _ = report::write(out, Format::Text);
        });
        profile::write_at_limit();
    }
}

/// Holds what the kernel charges against the soft limit. One thread at a time does it, and is inside.
#[inline(never)]
pub fn check_soft_limit(me: &Thread) {
    let (limit, is_pressed) = (LIVE.soft_limit.get(), LIVE.is_pressed.get() != 0);
    let (charged, what) =
        (limit != 0).then(|| keeping_errno(Charge::read)).flatten().unwrap_or_default();
    DIRECTORY.events.charged.store(charged, Relaxed);
    if is_pressed && charged <= limit / 10 * 9 {
        reclaim::set_pressed(me, false);
    } else if !is_pressed && charged > limit {
        DIRECTORY.events.soft_limit_passed.fetch_add(1, Relaxed);
        let ours = super::totals::read().0.allocated;
        output::report(|out| {
            write!(
                out,
                "slubmalloc: over SLUBMALLOC_SOFT_LIMIT={limit}: {what} is {charged} bytes, "
            );
            writeln!(out, "and {ours} are in live blocks");
        });
        profile::write_at_limit();
        reclaim::set_pressed(me, true);
        reclaim::trim(me, 0);
    }
}
