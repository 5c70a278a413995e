//! Giving everything back at once: for `malloc_trim`, and before a request fails at a limit.

use super::reclaimer::{purge, reset};
use super::shrinkers::{CACHES, RUNS, next_pass, shrink_all};
use super::threads::empty_others;
use crate::thread::Thread;
use crate::{genalloc, page};

/// Moves all free memory that is in any cache to the page allocator.
fn empty_caches(me: &Thread) {
    empty_others(me);
    me.is_wanted.set(false);
    me.flush();
    shrink_all(CACHES);
    page::release_huge_pages();
}

/// Returns all free pages but `keep` bytes to the system, and says how many bytes went. The caller
/// is inside.
pub fn trim(me: &Thread, keep: usize) -> usize {
    let returned = || page::usage().returned.wrapping_add(me.notes.returned.get());
    let before = returned();
    empty_caches(me);
    shrink_all(RUNS);
    page::retry_refused(next_pass());
    purge(page::usage().dirty.saturating_sub(keep));
    page::unmap_free(false);
    me.notes.freed.set(0);
    reset(me);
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
