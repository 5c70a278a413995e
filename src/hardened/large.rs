//! Hardened blocks that have a run or a mapping to themselves.

use super::lists::Lists;
use crate::block::{Source, whole};
use crate::heap::{self, MAPPED_FROM, Request};
use crate::os::discard::discard;
use crate::os::sys::{self, page_size};
use crate::page::{self, Kind, MAX_REQUEST, Run, direct};
use crate::settings::{Tier, settings};
use crate::thread::{self, Thread, gate, reserve};

/// Of a larger block only the first page waits, since an idle thread would keep the rest resident.
const WAITS_WHOLE: usize = 2 << 20;

fn with_lists<T>(work: impl Fn(&Lists) -> T) -> Option<T> {
    let at_hand = |me| Lists::prepared(me).filter(|_| !gate::is_new_child()).map(&work);
    thread::with_record(at_hand).or_else(|| heap::in_call(true, |me| Lists::prepare(me).map(&work)))
}

/// The bytes of the block at `block` in `run`, with its trailer. Aborts if no block starts there.
#[inline]
pub fn room_of(run: &'static Run, block: usize) -> usize {
    // The heap would enter it in the side table, which each `free` would then search in vain.
    if run.kind() == Kind::Block {
        whole::measure(run, block).len()
    } else {
        heap::usable_size(run, block)
    }
}

/// `len`, and a random number of pages, so that a block does not give away where the next is.
pub fn padded(len: usize) -> usize {
    let choices = (len / (32 << 10)).clamp(4, 64);
    len + with_lists(Lists::random).unwrap_or(0) % choices * page_size()
}

/// Zeroes for `request`, whose size takes in the trailer.
pub fn alloc(request: Request) -> Option<usize> {
    let is_mapped = request.size >= MAPPED_FROM
        && request.node().is_none()
        && request.tier().is_none()
        && request.align() <= MAX_REQUEST
        && settings().nodes == 1
        && !page::is_keeping_pages();
    let get = || {
        let whole = request.resized(padded(request.size)).for_tier(Some(Tier::Page)).uncleared();
        let map = || reserve::map(whole.size, whole.align(), Kind::ReserveBlock);
        if let Some(run) = is_mapped.then(map).flatten() {
            page::back_if_filled(run);
            return Some(run.start());
        }
        let block = heap::alloc(whole)?;
        let run = page::lookup(block).filter(|run| run.kind() == Kind::Block);
        run.inspect(|run| run.payload::<whole::Fields>().was_cleared.set(request.is_zeroed()));
        Some(block)
    };
    let (block, shunned) = (get()?, with_lists(|lists| lists.shunned_large.take()));
    let Some(other) = (shunned == Some(block)).then(get).flatten() else { return Some(block) };
    let run = page::lookup(block)?;
    // SAFETY: the block is new, and has only zeroes.
    unsafe { free(run, block, room_of(run, block), 0) };
    Some(other)
}

/// Erases the first `size` of the `room` bytes of a block, and has it wait.
///
/// # Safety
/// The caller gives up `block`, which is in `run`, one of the main heap's. It has no trailer.
pub unsafe fn free(run: &'static Run, block: usize, room: usize, size: usize) {
    let mut resident = room;
    // SAFETY: the caller's promise.
    unsafe {
        if run.kind() == Kind::ReserveBlock {
            page::note_use(run, true);
            // The last page stays, so that a second free finds no trailer.
            let walled = room - page_size();
            if walled > 0 {
                // Libraries that watch libc's calls hear of the pages this way.
                discard(block..block + walled);
                resident -= if sys::wall_off(block, walled) { walled } else { 0 };
            }
            erase(block + room - resident..block + size.max(room - resident));
        } else {
            whole::note_use(run);
            // As under the default, the pages of a thinly used table must not add up.
            match run.payload::<whole::Fields>().was_cleared.get() {
                true => page::clear_reused(block..block + room),
                false => erase(block..block + size),
            }
        }
        let wait = |me: &Thread| {
            let lists = Lists::prepare(me)?;
            if run.kind() == Kind::Block {
                me.magazines.count_frees(Source::RUN, 1, room);
                me.count_slow_free(room);
                // Its first page keeps the address from being used again.
                if room > WAITS_WHOLE && whole::resize(run, page_size(), false).is_some() {
                    resident = page_size();
                }
            } else {
                reserve::count_free(room);
            }
            lists.put_large(me, block, resident, |oldest| release(oldest, false));
            Some(())
        };
        if heap::in_call(false, wait).is_none() {
            heap::free(run, block);
        }
    }
}

/// Makes `bytes` zero. Only of very many does it return the pages, which would have to be faulted in again.
///
/// # Safety
/// The caller holds them.
pub unsafe fn erase(bytes: core::ops::Range<usize>) {
    // SAFETY: the caller's promise.
    unsafe {
        if bytes.len() < MAPPED_FROM { page::erase(bytes) } else { page::clear_reused(bytes) }
    }
}

/// Gives up a block that has waited. Unless it `is_checked`, that is left to the page allocator, which
/// reads the pages anyway before they are used again.
///
/// # Safety
/// The caller holds it, and is inside.
unsafe fn release(block: usize, is_checked: bool) {
    let Some(run) = page::lookup(block) else { return };
    // SAFETY: the caller's promise. It has been counted as freed already.
    unsafe {
        if run.kind() != Kind::Block {
            page::check_erased(run.end() - page_size()..run.end());
            return direct::free(run);
        }
        // What is left of a large one may lie unused for long.
        if is_checked || whole::of(run).len() == page_size() {
            page::check_erased(run.range());
        }
        whole::free(run);
    }
}

/// Gives up the large blocks of `holder`, whose record the caller has. Aborts if the program has
/// written to any of them.
pub fn drain(holder: &Thread, lists: &Lists) {
    while let Some(block) = lists.take_large(holder) {
        lists.shunned_large.set(block);
        // SAFETY: it has just left the lists.
        unsafe { release(block, true) };
    }
}
