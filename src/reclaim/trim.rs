//! Giving everything back at once: for `malloc_trim`, and before a request fails at a limit.

use super::reclaimer::{purge, reset};
use super::shrinkers::{CACHES, RUNS, shrink_all};
use super::threads::empty_others;
use crate::os::{align_down, arch, sys};
use crate::slub::SLAB_BYTES;
use crate::thread::Thread;
use crate::{genalloc, page};
use core::ops::Range;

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
    purge(page::usage().dirty.saturating_sub(keep));
    unmap_free(me, false);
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
        unmap_free(me, true);
    }
}

/// Unmaps free address space, but for the slabs that an interrupted `malloc` may still read: see
/// `page::Hazards`. In another thread, such a call is on a slab that the thread last had active. In
/// this thread, we are in its signal handler, and its registers are on our stack.
fn unmap_free(me: &Thread, at_limit: bool) {
    let mut own = [0; 64];
    let count = slabs_on_the_stack(&mut own);
    let hazards = |range: Range<usize>| {
        let Some(own) = own.get(..count) else { return Some(range) };
        let others = Thread::all()
            .filter(|thread| !thread.is(me))
            .flat_map(|thread| thread.slub.last_active_slabs());
        let overlaps = |start: &usize| *start < range.end && range.start < start + SLAB_BYTES;
        let start = others.chain(own.iter().copied()).filter(overlaps).min()?;
        Some(start.max(range.start)..range.end.min(start + SLAB_BYTES))
    };
    page::unmap_free(at_limit, at_limit, &hazards);
}

/// Finds the starts of former slabs in the stack above the caller, as far as a signal handler's
/// frames may reach, and says how many there are. That can be more than `found` has room for.
#[inline(never)]
fn slabs_on_the_stack(found: &mut [usize]) -> usize {
    const REACH: usize = 128 << 10;
    let mut count = 0;
    let start = found.as_ptr_range().end as usize;
    let end =
        Some(arch::thread_pointer()).filter(|&top| top > start).unwrap_or(!0).min(start + REACH);
    for page in (align_down(start, page::STEP)..end).step_by(page::STEP) {
        match sys::is_readable(page) {
            Some(true) => {}
            Some(false) => break,
            None => return usize::MAX,
        }
        for address in (page.max(start)..end.min(page + page::STEP)).step_by(8) {
            // SAFETY: the page can be read, and the value is only compared.
            let word = unsafe { (address as *const usize).read_volatile() };
            if word.is_multiple_of(SLAB_BYTES) && page::was_slab(word) && !found.contains(&word) {
                found.get_mut(count).into_iter().for_each(|slot| *slot = word);
                count += 1;
            }
        }
    }
    count
}
