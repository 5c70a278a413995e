//! Giving everything back at once: for `malloc_trim`, and before a request fails at a limit.

use super::pages::purge_down_to;
use super::shrinkers::{CACHES, RUNS, next_pass, shrink_all};
use super::terms::with_policy;
use super::threads::Batch;
use super::work;
use crate::budget::Scan;
use crate::os::fence::HeavyFence;
use crate::os::stack::Stack;
use crate::os::sys;
use crate::separate::Heap;
use crate::thread::{Reason, Thread, roll};
use crate::{genalloc, page};

/// One try at emptying the caches of all other threads. Gives the bytes of those that were in a
/// call, if any were.
fn try_others(me: &Thread) -> Option<usize> {
    let (asked, again) = (Stack::default(), Stack::default());
    for thread in core::iter::from_fn(roll::take_any).take(roll::len()) {
        if thread.is(me) {
            again.push(thread);
        } else {
            thread.ask(Reason::Trim);
            asked.push(thread);
        }
    }
    let mut missed = None;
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
        batch.drain(me, HeavyFence::Wait, usize::MAX, empty, |thread, _| {
            missed = Some(missed.unwrap_or(0) + thread.reclaimable());
            again.push(thread);
        });
    }
    core::iter::from_fn(|| again.pop()).for_each(|thread| thread.put_back());
    missed
}

/// Empties the caches of all other threads. A busy one may be in a call at each of a few tries, and
/// then does it itself. Says how many bytes those have, or `usize::MAX` if another reclaimer has
/// kept it from looking.
pub fn empty_others(me: &Thread) -> usize {
    let (mut tries_left, mut missed) = (4, None);
    loop {
        if !work::exclusively(|| missed = try_others(me)) {
            return usize::MAX;
        }
        tries_left -= 1;
        if missed.is_none() || tries_left == 0 {
            return missed.unwrap_or(0);
        }
        sys::sleep_us(200);
    }
}

/// Moves the free memory of all caches to the page allocator, and says how much it has missed. The
/// caller's goes first, since no other thread can reach that while it waits.
fn empty_caches(me: &Thread) -> usize {
    me.flush();
    let missed = empty_others(me);
    me.flush();
    shrink_all(CACHES);
    page::release_huge_pages();
    missed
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
    page::forget_use();
    returned().wrapping_sub(before)
}

/// Returns the free pages inside the spans of `heap`, which is live, and those of the process.
pub fn trim_heap(me: &Thread, heap: &Heap) {
    let scan = Scan { pass: next_pass(), everything: true, ..Scan::default() };
    me.notes.unnoted(|| while heap.shrink_one(me, &scan) {});
    purge_down_to(0);
    me.fold();
}

/// Runs `attempt`, which has failed, again after making room: in the page allocator, for as long as
/// busy threads may yet give up much, and then in the address space.
pub fn retry<T>(me: &Thread, attempt: impl Fn() -> Option<T>) -> Option<T> {
    const MOST_ROUNDS: usize = 32;
    for _ in 0..MOST_ROUNDS {
        let missed = empty_caches(me);
        shrink_all(&[genalloc::shrink]);
        match attempt() {
            None if missed < 256 << 10 => break,
            None => {}
            found => return found,
        }
    }
    page::unmap_free(true);
    attempt()
}
