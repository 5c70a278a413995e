//! Allocating, resizing and freeing a hardened block.

use super::lists::Lists;
use super::trailer::{self, MOST_SLACK, TRAILER};
use crate::block::{Class, Source, UNIT, whole};
use crate::heap::{self, MAPPED_FROM, Request};
use crate::os::discard::discard;
use crate::os::sys::{self, page_size};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, MAX_REQUEST, Run};
use crate::settings::{Tier, settings};
use crate::slub;
use crate::thread::{self, RELEASE_WITHHELD, Thread, reserve};

pub fn set_up() {
    _ = RELEASE_WITHHELD.set(&(release_all as fn(&Thread)));
}

/// The numbers of the units of a block that has up to four, some of them twice. That takes no branch.
#[inline(always)]
fn units_of_short(room: usize) -> [usize; 4] {
    [0, (room - 1) / UNIT / 2, room / UNIT / 2, room / UNIT - 1]
}

/// Checks a block of `room` bytes that is about to be handed out, and makes it one of `size`.
///
/// # Safety
/// The caller holds it.
#[inline(always)]
unsafe fn hand_out(block: usize, room: usize, size: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        let words = core::slice::from_raw_parts(block as *const [usize; 2], room / UNIT);
        // Most blocks are too short to pay for setting up a wide loop.
        let any = |all: usize, pair: &[usize; 2]| all | pair[0] | pair[1];
        if room > 4 * UNIT
            || units_of_short(room).iter().fold(0, |all, &at| any(all, words.get_unchecked(at)))
                != 0
        {
            page::check_erased(block..block + room);
        }
        trailer::write(block, room, size);
    }
    block
}

/// A block of `size` bytes from what the thread has at hand.
#[inline(always)]
pub fn alloc_quickly(size: usize) -> Option<usize> {
    let class = Class::of(size.saturating_add(TRAILER))?;
    let block = thread::with_record(
        #[inline(always)]
        |me| {
            let lists = Lists::of(me).filter(|_| me.count_quick_call())?;
            lists.draw(me, class, false, || me.slub.alloc_checked(class))
        },
    )?;
    // SAFETY: it has just been drawn.
    Some(unsafe { hand_out(block, class.size(), size) })
}

fn alloc_small(class: Class) -> Option<usize> {
    heap::in_call(true, |me| {
        let node = me.home();
        let get = || me.slub.alloc_checked(class).or_else(|| me.slub.slab_alloc(class, node, true));
        Lists::make(me)?.draw(me, class, true, get)
    })
}

/// A random number of pages to add to a large block, so that its length does not give away where the next is.
fn padding(size: usize) -> usize {
    let choices = (size / (32 << 10)).clamp(4, 64);
    let draw = |me: &Thread| Some(Lists::make(me)?.below(choices));
    let pages = thread::with_record(|me| Some(Lists::of(me)?.below(choices)))
        .or_else(|| heap::in_call(true, draw));
    pages.unwrap_or(0) * page_size()
}

/// A block of zeroes for `request`, which may grow by `room` bytes where it is. One that is to be sampled
/// asks for the page allocator's tier. The allocator has been started.
#[inline(never)]
pub fn alloc(request: Request, room: usize) -> Option<usize> {
    let (size, align) = (Some(request.size).filter(|&size| size <= MAX_REQUEST)?, request.align());
    let needed = size + room.min(MOST_SLACK / 2) + TRAILER;
    let class = Class::aligned(needed, align).filter(|_| align < page_size());
    let is_plain = request.node().is_none() && request.heap().is_none() && request.tier().is_none();
    if let Some((class, block)) =
        class.filter(|_| is_plain).and_then(|class| Some((class, alloc_small(class)?)))
    {
        // SAFETY: it has just been drawn.
        return Some(unsafe { hand_out(block, class.size(), size) });
    }
    let block = match request.heap() {
        Some(_) => heap::alloc(request.resized(needed).zeroed()),
        None if class.is_some() => heap::alloc(request.resized(needed)),
        None => {
            let whole = request.resized(needed + padding(needed)).for_tier(Some(Tier::Page));
            let is_mapped = needed >= MAPPED_FROM
                && is_plain
                && align <= MAX_REQUEST
                && settings().nodes == 1
                && !page::is_keeping_pages();
            let mapped =
                is_mapped.then(|| reserve::map(whole.size, align, Kind::ReserveBlock)).flatten();
            mapped.map(Run::start).or_else(|| heap::alloc(whole))
        }
    }?;
    let run = page::lookup(block)?;
    let room = heap::usable_size(run, block);
    // SAFETY: the block is new. Pages have been checked as they were taken, but a small request may have
    // got a block with a link in it.
    unsafe {
        match run.kind() {
            Kind::Slub => {
                (block as *mut u16).write(0);
                return Some(hand_out(block, room, size));
            }
            Kind::Block if class.is_some() => crate::block::mark::wipe(block),
            Kind::ReserveChunk | Kind::Span => (block as *mut u8).write_bytes(0, room),
            _ => {}
        }
        trailer::write(block, room, size);
    }
    Some(block)
}

/// The size of the live block at `block` in `run`. Aborts if there is none, or it has been overrun.
///
/// # Safety
/// No other thread is freeing it.
#[inline(always)]
pub unsafe fn size(run: &'static Run, block: usize) -> usize {
    // SAFETY: `usable_size` has found that a block starts there.
    unsafe { trailer::read(block, heap::usable_size(run, block)) }
}

/// # Safety
/// The caller gives up the block, which has `room` bytes.
#[inline(always)]
unsafe fn check_size(block: usize, room: usize, claimed: Option<usize>) -> usize {
    // SAFETY: the caller's promise.
    let size = unsafe { trailer::read(block, room) };
    if claimed.is_some_and(|claimed| claimed != size) {
        misuse(Misuse::WrongSize, block);
    }
    size
}

/// Frees a block if it is an object of a slab. `claimed` is what the program says its size is.
///
/// # Safety
/// The caller gives up `block`, which is in `run`.
#[inline(always)]
pub unsafe fn free_quickly(run: &'static Run, block: usize, claimed: Option<usize>) -> bool {
    if run.kind() != Kind::Slub {
        return false;
    }
    let class = slub::class_at(run, block);
    let room = class.size();
    // SAFETY: the caller's promise.
    unsafe {
        check_size(block, room, claimed);
        if room <= 4 * UNIT {
            let units = block as *mut [usize; 2];
            units_of_short(room).into_iter().for_each(|at| units.add(at).write([0; 2]));
        } else {
            (block as *mut u8).write_bytes(0, room);
        }
    }
    let put = |me: &Thread, lists: &Lists| {
        let oldest = lists.put(me, class, block);
        // SAFETY: it has just left the quarantine. Its slab's link and mark go over these two words.
        oldest.filter(|&oldest| unsafe {
            page::check_erased(oldest..oldest + UNIT);
            me.slub.fast.quick_slot(oldest).push(oldest).is_err()
        })
    };
    let is_home = |me: &&Thread| run.node() == me.node.get();
    let quickly = thread::with_record(
        #[inline(always)]
        |me| Some(put(me, Lists::of(me).filter(|_| is_home(&me) && me.count_quick_free())?)),
    );
    let slowly =
        || heap::in_call(false, |me| Some(put(me, Lists::make(Some(me).filter(is_home)?)?)));
    if let Some(left) = quickly.or_else(slowly).unwrap_or(Some(block))
        && let Some(run) = page::lookup(left)
    {
        // SAFETY: it is the program's block, or one that has left the quarantine.
        unsafe { heap::free(run, left) };
    }
    true
}

/// Frees a block in `run`.
///
/// # Safety
/// As for [`free_quickly`].
#[inline(never)]
pub unsafe fn free(run: &'static Run, block: usize, claimed: Option<usize>) {
    // SAFETY: the caller's promise. The last page of a mapping stays, so that a second free finds no trailer.
    unsafe {
        if free_quickly(run, block, claimed) {
            return;
        }
        let room = heap::usable_size(run, block);
        let size = check_size(block, room, claimed);
        trailer::erase(block, room, size);
        let walled = if run.kind() == Kind::ReserveBlock { room - page_size() } else { 0 };
        if walled > 0 {
            // Libraries that watch libc's calls hear of the pages this way.
            discard(block..block + walled);
        }
        let erased_from = if walled > 0 && sys::wall_off(block, walled) { walled } else { 0 };
        let used = block + erased_from..block + size.max(erased_from);
        if room < MAPPED_FROM {
            page::erase(used)
        } else {
            page::clear_reused(used)
        }
        let wait = |me: &Thread| {
            let (lists, mut resident) = (Lists::make(me)?, room - erased_from);
            if run.kind() == Kind::Block {
                me.magazines.count_frees(Source::RUN, 1, room);
                me.count_slow_free(room);
                // Its first page keeps the address from being used again.
                if room >= MAPPED_FROM && whole::resize(run, page_size(), false).is_some() {
                    resident = page_size();
                }
            }
            lists.put_large(me, block, resident, |oldest| release(me, oldest, None));
            Some(())
        };
        let may_wait = matches!(run.kind(), Kind::Block | Kind::ReserveBlock);
        if !may_wait || heap::in_call(false, wait).is_none() {
            heap::free(run, block);
        }
    }
}

/// Checks a block that has been withheld, and gives it to its tier.
///
/// # Safety
/// The caller holds it, and is inside.
unsafe fn release(me: &Thread, block: usize, class: Option<Class>) {
    let Some(run) = page::lookup(block) else { return };
    // SAFETY: the caller's promise. It has been counted as freed once already.
    unsafe {
        if let Some(class) = class {
            page::check_erased(block..block + class.size());
            me.slub.count_calls(class, 0, -1);
        } else if run.kind() == Kind::Block {
            // Its pages may go back to the system before they are next taken.
            page::check_erased(block..block + whole::of(run).len());
            // A magazine would never hand it out.
            return whole::free(run);
        } else {
            page::check_erased(run.end() - page_size()..run.end());
        }
        heap::free_inside(me, run, block);
    }
}

/// Frees all that `thread` withholds. The caller has that record, and is inside.
fn release_all(thread: &Thread) {
    if let (Some(lists), Some(me)) = (Lists::of(thread), thread::current()) {
        // SAFETY: each has just left the lists.
        lists.drain(thread, |block, class| unsafe { release(me, block, class) });
    }
}

/// Checks what the calling thread withholds, for a process that is ending.
pub fn check_own() {
    thread::current().and_then(|_| heap::inside(release_all));
}

/// Makes a block `size` bytes long without copying it, if it has the room and is not left with far too
/// much. If it `may_move`, one with a mapping of its own can get another address.
///
/// # Safety
/// The caller holds `block`, which is in `run`, and takes the result as its address.
pub unsafe fn resize(
    run: &'static Run,
    block: usize,
    size: usize,
    may_move: bool,
) -> Option<usize> {
    let room = heap::usable_size(run, block);
    // SAFETY: the caller's promise.
    unsafe {
        let old = trailer::read(block, room);
        let slack = (room - TRAILER).checked_sub(size);
        let stays = slack.is_some_and(|slack| {
            slack <= MOST_SLACK && (size >= old || slack <= (size / 8).max(2 * UNIT))
        });
        let remaps = may_move
            && run.kind() == Kind::ReserveBlock
            && (MAPPED_FROM..=MAX_REQUEST).contains(&size);
        if !stays && !remaps {
            return None;
        }
        trailer::erase(block, room, old);
        let moved =
            if stays { Some(block) } else { reserve::resize(run, size + TRAILER + padding(size)) };
        let (block, size) = moved.map_or((block, old), |block| (block, size));
        let room = heap::usable_size(run, block);
        page::clear_reused(block + size..block + old.min(room).max(size));
        trailer::write(block, room, size);
        moved
    }
}
