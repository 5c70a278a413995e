//! `realloc`.

use super::{Block, alloc, failed, free, is_checked, malloc, try_fast};
use crate::heap::{self, Mode, Via, Want, libc_heap, thread};
use crate::inspect::{debug, profile};
use crate::os::keeping_errno;
use crate::page::{self, DENSE_MAX, Kind, MAX_STASHED, Run, UNIT};
use crate::slub::DIRECT_MAX;

/// Resizes a block to `size` bytes, which is not zero. On failure the block stays as it is.
///
/// # Safety
/// `block` is live, and the caller takes the result in its place unless that is null.
#[inline(always)]
pub unsafe fn realloc(block: Block, size: usize) -> Block {
    let owned = thread::alloc_front().slot(block as usize).size_of(block as usize);
    // SAFETY: the caller's promise.
    unsafe {
        match owned {
            Some(usable) if suits(usable, size, usable / 2) => block,
            Some(usable) if usable <= DIRECT_MAX => move_small(block, size, usable),
            _ => resize_slowly(block, size),
        }
    }
}

/// Whether a block of `usable` bytes may stay as it is to hold `size`.
#[inline(always)]
fn suits(usable: usize, size: usize, slack: usize) -> bool {
    size <= usable && usable - size <= slack.max(48)
}

/// The size to give a block of `usable` bytes that is to hold `size`. Room to spare makes growth in
/// small steps take linear time.
#[inline(always)]
fn with_room(size: usize, usable: usize) -> usize {
    let room = if usable <= DENSE_MAX { usable / 4 } else { usable / 8 };
    if size > usable { size.max(usable + room) } else { size }
}

#[inline(never)]
unsafe extern "C" fn move_small(block: Block, size: usize, usable: usize) -> Block {
    let new = try_fast(with_room(size, usable)).unwrap_or_else(|| malloc(size));
    // SAFETY: the caller's promise.
    unsafe { relocate(None, block, usable, size, new) }
}

unsafe fn resize(
    run: &'static Run,
    block: Block,
    size: usize,
    get: &dyn Fn(usize) -> Block,
) -> Block {
    let usable = heap::usable_size(run, block as usize);
    // Objects can only shrink by being copied; the others give back their tail. They keep what
    // `with_room` and a stash together may have added.
    let slack = match run.kind() {
        Kind::Span | Kind::Block if usable > MAX_STASHED => usable / 4,
        Kind::Span | Kind::Block => usable / 8 * 3,
        _ => usable / 2,
    };
    if suits(usable, size, slack) {
        return block;
    }
    let roomy = with_room(size, usable);
    // SAFETY: the caller's promise.
    unsafe {
        // A short copy costs less than SLOB's lock and lists.
        if usable.min(size) <= DENSE_MAX
            && let Some(new) = heap::alloc_stashed(roomy, UNIT)
        {
            return relocate(Some(run), block, usable, size, new as Block);
        }
        // Pages grow in place for little, so they need no room.
        let in_place = if run.kind() == Kind::Block { size } else { roomy };
        if let Some(block) = heap::resize(run, block as usize, in_place) {
            return block as Block;
        }
        let limited = page::config::limit() != usize::MAX;
        let spacious = (roomy > size && !limited).then(|| keeping_errno(|| get(roomy)));
        relocate(
            Some(run),
            block,
            usable,
            size,
            spacious.filter(|new| !new.is_null()).unwrap_or_else(|| get(size)),
        )
    }
}

/// Moves a block to `new`. If that is null, a block that was to shrink stays where it is.
#[inline(always)]
unsafe fn relocate(
    run: Option<&Run>,
    block: Block,
    usable: usize,
    size: usize,
    new: Block,
) -> Block {
    if new.is_null() {
        return if size <= usable { block } else { new };
    }
    // SAFETY: both blocks are the caller's, and hold this much.
    unsafe {
        if let Some(run) = run.filter(|run| run.kind() == Kind::Block) {
            page::move_out(run, new as usize, usable.min(size));
        } else {
            core::ptr::copy_nonoverlapping(block.cast::<u8>(), new.cast(), usable.min(size));
        }
        free(block);
    }
    new
}

#[inline(never)]
unsafe extern "C" fn resize_slowly(block: Block, size: usize) -> Block {
    let address = block as usize;
    // SAFETY: the caller's promise; what is not ours is libc's.
    unsafe {
        if is_checked(address) {
            return resize_checked(block, size);
        }
        match heap::run_of(address) {
            Some(run) if heap::mode() == Mode::Profiled => resize_profiled(run, block, size),
            Some(run) => resize(run, block, size, &|size| malloc(size)),
            None => libc_heap::realloc(block, size),
        }
    }
}

/// Moves the block whenever its size changes, so that a stale pointer to it is caught.
#[inline(never)]
unsafe fn resize_checked(block: Block, size: usize) -> Block {
    let old = debug::check_free(block as usize, 0, None);
    if old.size() == size {
        return block;
    }
    let new = alloc(Want::new(size));
    if !new.is_null() {
        // SAFETY: both blocks are the caller's, and hold this much.
        unsafe {
            core::ptr::copy_nonoverlapping(block.cast::<u8>(), new.cast(), old.size().min(size));
            debug::free(block as usize, old);
        }
    }
    new
}

/// To the profile, a `realloc` is a free and an allocation.
#[inline(never)]
unsafe fn resize_profiled(run: &'static Run, block: Block, size: usize) -> Block {
    let (due, usable) = (profile::is_due(size), heap::usable_size(run, block as usize));
    let via = if due { Via::Pages } else { Via::Backend };
    let get = |size| match due {
        true => heap::alloc(Want { via, ..Want::new(size) })
            .map_or_else(|| failed(size), |b| b as Block),
        false => super::malloc_unsampled(size),
    };
    profile::forget(run);
    // SAFETY: the caller's promise.
    let new = unsafe {
        if due && run.kind() != Kind::Block && size != usable {
            relocate(Some(run), block, usable, size, get(size))
        } else {
            resize(run, block, size, &get)
        }
    };
    if due {
        profile::record(new as usize, size);
    }
    new
}
