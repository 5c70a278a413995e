//! Allocating, resizing and freeing a hardened block of any kind.

use super::large::{self, room_of};
use super::lists::Lists;
use super::small::{self, Object};
use super::trailer::{self, MOST_SLACK, TRAILER};
use crate::block::{Class, mark};
use crate::heap::{self, MAPPED_FROM, Request};
use crate::os::sys::page_size;
use crate::os::zeroes;
use crate::page::{self, Kind, MAX_REQUEST, Run};
use crate::settings::settings;
use crate::thread::{self, RELEASE_WITHHELD, Thread, reserve};

pub fn set_up() {
    if settings().backend.hardened {
        _ = RELEASE_WITHHELD.set(&(release_all as fn(&Thread)));
        zeroes::use_wide_vectors();
    }
}

/// A block of zeroes for `request`, which may grow by `room` bytes where it is. One that is to be sampled
/// asks for the page allocator's tier. The allocator has been started.
#[inline(never)]
pub fn alloc(request: Request, room: usize) -> Option<usize> {
    let (size, align) = (Some(request.size).filter(|&size| size <= MAX_REQUEST)?, request.align());
    let needed = request.resized(size + room.min(MOST_SLACK / 2) + TRAILER);
    let class = Class::aligned(needed.size, align).filter(|_| align < page_size());
    let is_plain = request.node().is_none() && request.heap().is_none() && request.tier().is_none();
    if let Some(block) = class.filter(|_| is_plain).and_then(|class| small::alloc(class, size)) {
        return Some(block);
    }
    let block = match request.heap() {
        Some(_) => heap::alloc(needed.zeroed()),
        None if class.is_some() => heap::alloc_uncached(needed.exact().uncleared()),
        None => large::alloc(needed),
    }?;
    let run = page::lookup(block)?;
    let room = room_of(run, block);
    // SAFETY: the block is new. Pages have been checked as they were taken, but a small request may have
    // got a block with a link in it.
    unsafe {
        match run.kind() {
            Kind::Slub => return Some(small::hand_out(block, room, size) as usize),
            Kind::Block if class.is_some() => mark::wipe(block),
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
#[inline]
pub unsafe fn size(run: &'static Run, block: usize) -> usize {
    // SAFETY: `usable_size` has found that a block starts there.
    unsafe { trailer::check(block, room_of(run, block)) }
}

/// Frees a block. `claimed` is what the program says its size is.
///
/// # Safety
/// The caller gives up `block`, which is in `run`.
#[inline(never)]
pub unsafe fn free(run: &'static Run, block: usize, claimed: Option<usize>) {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(object) = Object::in_run(run, block) {
            return object.free(claimed);
        }
        let room = room_of(run, block);
        let size = trailer::check(block, room);
        trailer::check_claim(block, size, claimed);
        trailer::erase(block, room, size);
        if matches!(run.kind(), Kind::Block | Kind::ReserveBlock) {
            return large::free(run, block, room, size);
        }
        large::erase(block..block + size);
        heap::free(run, block);
    }
}

/// Frees all that `holder` withholds. The caller has that record, and is inside.
fn release_all(holder: &Thread) {
    if let (Some(lists), Some(me)) = (Lists::of(holder), thread::current()) {
        small::drain(me, holder, lists);
        large::drain(holder, lists);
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
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(object) = Object::in_run(run, block) {
            return object.resize(size).ok().map(|()| block);
        }
        let room = room_of(run, block);
        let old = trailer::check(block, room);
        let stays = trailer::suits(room, old, size);
        let remaps = may_move
            && run.kind() == Kind::ReserveBlock
            && (MAPPED_FROM..=MAX_REQUEST).contains(&size);
        if !stays && !remaps {
            return None;
        }
        trailer::erase(block, room, old);
        let moved =
            if stays { Some(block) } else { reserve::resize(run, large::padded(size + TRAILER)) };
        let (block, size) = moved.map_or((block, old), |block| (block, size));
        let room = room_of(run, block);
        large::erase(block + size..block + old.min(room).max(size));
        trailer::write(block, room, size);
        moved
    }
}
