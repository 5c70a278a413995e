//! Giving everything back at once: for `malloc_trim`, and before a request fails at a limit.

use super::pages::purge_down_to;
use super::shrinkers::{CACHES, RUNS, next_pass, shrink_all};
use super::terms::with_policy;
use super::threads::Batch;
use crate::os::fence::HeavyFence;
use crate::os::stack::Stack;
use crate::os::sys;
use crate::thread::{Reason, Thread, roll};
use crate::{genalloc, page};

/// Empties the caches of all other threads. A busy one may be in a call at each of a few tries, and
/// then does it itself.
pub fn empty_others(me: &Thread) {
    const TRIES: usize = 4;
    for tries_left in (0..TRIES).rev() {
        let (asked, again) = (Stack::default(), Stack::default());
        let (mut is_mine_enrolled, enrolled) = (false, roll::len());
        let mut taken = 0;
        for thread in core::iter::from_fn(roll::take_any).take(enrolled) {
            taken += 1;
            if thread.is(me) {
                is_mine_enrolled = true;
                again.push(thread);
            } else {
                thread.ask(Reason::Trim);
                asked.push(thread);
            }
        }
        loop {
            let mut batch = Batch::default();
            while !batch.is_full()
                && let Some(thread) = asked.pop()
            {
                batch.add(thread);
            }
            if batch.is_empty() {
                break;
            }
            let empty = |thread: &Thread| thread.flush_all_but_slub(usize::MAX);
            batch.drain(me, HeavyFence::Wait, usize::MAX, empty, |thread, _| again.push(thread));
        }
        // Another reclaimer may have had some from the roll.
        let missed = enrolled - taken
            + core::iter::from_fn(|| again.pop()).map(|thread| thread.put_back()).count();
        if missed == usize::from(is_mine_enrolled) || tries_left == 0 {
            return;
        }
        sys::sleep_us(200);
    }
}

/// Moves all free memory that is in any cache to the page allocator.
fn empty_caches(me: &Thread) {
    empty_others(me);
    me.flush();
    shrink_all(CACHES);
    page::release_huge_pages();
}

/// Returns all free pages but `keep` bytes to the system, and says how many bytes went. The caller
/// is inside.
pub fn trim(me: &Thread, keep: usize) -> usize {
    let returned = || page::usage().returned.wrapping_add(me.notes.returned.get());
    let before = returned();
    me.notes.unnoted(|| {
        empty_caches(me);
        shrink_all(RUNS);
    });
    page::retry_refused(next_pass());
    purge_down_to(keep);
    page::unmap_free(false);
    me.fold();
    with_policy(|policy| policy.reset());
    returned().wrapping_sub(before)
}

/// Makes room for a request that has failed: on the first `attempt` in the page allocator, and on
/// the second in the address space.
pub fn release_address_space(me: &Thread, attempt: usize) {
    if attempt == 0 {
        empty_caches(me);
        shrink_all(&[genalloc::shrink]);
    } else {
        page::unmap_free(true);
    }
}
