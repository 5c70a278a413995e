//! `realloc`.

use super::calls::{aligned, alloc, free, malloc, try_fast, usable_size};
use super::modes::{self as moded, Block, Owner, or_fail};
use crate::heap::{self, Request, foreign};
use crate::inspect::debug::{self, Family, Release};
use crate::inspect::{guard, profile};
use crate::magazine::MAX_SIZE as MAX_CACHED;
use crate::os::keeping_errno;
use crate::page::{self, Kind, Run};
use crate::settings::modes::{self, GUARDED, PERTURBED, PROFILED};
use crate::settings::{Tier, settings};
use crate::slub::DIRECT_MAX;
use crate::thread;
use core::hint::select_unpredictable;

/// Up to this size, a copy to a cached block costs less than SLOB's lock and lists.
const SHORT_COPY: usize = 8 << 10;

/// Resizes a block to `size` bytes, which is not zero. On failure the block stays as it is.
///
/// # Safety
/// `block` is live, and the caller takes the result in its place unless that is null.
#[inline(always)]
pub unsafe fn realloc(block: Block, size: usize) -> Block {
    let owned = thread::for_malloc().slot(block as usize).size_of(block as usize);
    // SAFETY: the caller's promise.
    unsafe {
        match owned {
            Some(usable) if suits(usable, size, usable / 2) => block,
            Some(usable) if usable <= DIRECT_MAX => move_small(block, size, usable),
            _ => match thread::size_of_medium(block as usize) {
                Some(usable)
                    if suits(usable, size, usual_slack(usable)) && !modes::any(PROFILED) =>
                {
                    block
                }
                _ => realloc_slowpath(block, size),
            },
        }
    }
}

/// Whether a block of `usable` bytes may stay as it is to hold `size`.
#[inline(always)]
fn suits(usable: usize, size: usize, slack: usize) -> bool {
    usable.checked_sub(size).is_some_and(|spare| spare <= slack.max(48))
}

/// The size to give a block of `usable` bytes that is to hold `size`. Room to spare makes growth in
/// small steps take linear time.
#[inline(always)]
fn with_room(size: usize, usable: usize) -> usize {
    let room = if usable <= MAX_CACHED { usable / 4 } else { usable / 8 };
    if size > usable { size.max(usable + room) } else { size }
}

/// Whether a block of the heap may stay as it is.
#[inline(always)]
fn stays(run: &Run, usable: usize, size: usize) -> bool {
    // An object of a size class could only shrink by being copied.
    match run.kind() {
        Kind::Span | Kind::Block => suits(usable, size, slack_of_exact(run, usable, size)),
        _ => suits(usable, size, usable / 2),
    }
}

/// What `with_room` and a magazine together may have added to a block.
#[inline(always)]
fn usual_slack(usable: usize) -> usize {
    usable / 8 * 3
}

/// A block keeps the usual, unless it is known to be shrinking.
#[inline(always)]
fn slack_of_exact(run: &Run, usable: usize, size: usize) -> usize {
    let is_shrinking = (run.kind() == Kind::Block) & (run.resized_to.get().wrapping_sub(1) >= size);
    select_unpredictable(is_shrinking, page::STEP, usual_slack(usable))
}

#[inline(never)]
unsafe extern "C" fn move_small(block: Block, size: usize, usable: usize) -> Block {
    let new = try_fast(with_room(size, usable)).unwrap_or_else(|| malloc(size));
    // SAFETY: the caller's promise.
    unsafe { relocate(block, usable, size, new) }
}

#[inline(never)]
unsafe extern "C" fn realloc_slowpath(block: Block, size: usize) -> Block {
    #[inline(never)]
    unsafe extern "C" fn change(block: Block, size: usize, run: &'static Run) -> Block {
        let usable = heap::usable_size(run, block as usize);
        if stays(run, usable, size) {
            return block;
        }
        // SAFETY: the caller's promise.
        unsafe {
            resize_or_move(run, block, usable, size, |request| alloc(request, Family::Malloc))
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        let (0, Some(run)) = (modes::current() & !GUARDED, page::lookup(block as usize)) else {
            return realloc_with_modes(block, size);
        };
        match heap::exact_size(run, block as usize) {
            Some(usable) if suits(usable, size, slack_of_exact(run, usable, size)) => block,
            _ => change(block, size, run),
        }
    }
}

/// For a block that may not stay as it is. `get` allocates.
#[inline(always)]
unsafe fn resize_or_move(
    run: &'static Run,
    block: Block,
    usable: usize,
    size: usize,
    get: impl Fn(Request) -> Block,
) -> Block {
    let roomy = with_room(size, usable);
    let request = Request::new(roomy).growing(roomy > size);
    let in_place = if usable > MAX_CACHED { Request::new(size) } else { request };
    // SAFETY: the caller's promise.
    let new = unsafe {
        if usable.min(size) <= SHORT_COPY
            && !modes::any(PROFILED)
            && let Some(new) = heap::alloc_cached(request)
        {
            relocate(block, usable, size, new as Block)
        } else if let Some(block) = heap::resize(run, block as usize, in_place, true) {
            block as Block
        } else {
            let spacious = (roomy > size && settings().limit.is_none())
                .then(|| keeping_errno(|| get(request)));
            relocate(
                block,
                usable,
                size,
                spacious.filter(|new| !new.is_null()).unwrap_or_else(|| get(Request::new(size))),
            )
        }
    };
    page::lookup(new as usize)
        .filter(|run| run.kind() == Kind::Block)
        .inspect(|run| run.resized_to.set(size));
    new
}

/// Moves a block to `new`. If that is null, a block that was to shrink stays where it is.
#[inline(always)]
unsafe fn relocate(block: Block, usable: usize, size: usize, new: Block) -> Block {
    if new.is_null() {
        return if size <= usable { block } else { new };
    }
    let whole_run = |block: Block| {
        page::lookup(block as usize)
            .filter(|run| run.start() == block as usize && run.kind() == Kind::Block)
    };
    let len = usable.min(size);
    // SAFETY: both blocks are the caller's, and hold this much. One that is too large for a
    // magazine has just come from the page allocator.
    unsafe {
        if len > MAX_CACHED
            && modes::current() == 0
            && let (Some(from), Some(to)) = (whole_run(block), whole_run(new))
        {
            page::move_out(from.start(), to.start(), len);
        } else {
            core::ptr::copy_nonoverlapping(block.cast::<u8>(), new.cast(), len);
        }
        free(block);
    }
    new
}

#[inline(never)]
unsafe extern "C" fn realloc_with_modes(block: Block, size: usize) -> Block {
    let address = block as usize;
    // SAFETY: the caller's promise.
    unsafe {
        let usable = match moded::owner(address) {
            Owner::Libc => return foreign::realloc(block, size),
            Owner::Heap(run) if !modes::any(PERTURBED) => {
                return realloc_profiled(run, block, size);
            }
            Owner::Heap(run) => heap::usable_size(run, address),
            Owner::Guard => guard::size(address),
            Owner::Debugging => debug::check_free(address, Release::FREE).size(),
        };
        // These move whenever their size changes, so that a stale pointer to them is caught.
        if usable == size { block } else { relocate(block, usable, size, malloc(size)) }
    }
}

/// To the profile, a `realloc` is a free and an allocation.
unsafe fn realloc_profiled(run: &'static Run, block: Block, size: usize) -> Block {
    let due = modes::any(PROFILED) && profile::is_due(size);
    let usable = heap::usable_size(run, block as usize);
    let get = |request: Request| {
        or_fail(heap::alloc(request.for_tier(due.then_some(Tier::Page))), request.size)
    };
    profile::forget(run);
    // SAFETY: the caller's promise.
    let new = unsafe {
        if due && run.kind() != Kind::Block && size != usable {
            relocate(block, usable, size, get(Request::new(size)))
        } else if stays(run, usable, size) {
            block
        } else {
            resize_or_move(run, block, usable, size, get)
        }
    };
    if due {
        profile::record(new as usize, size);
    }
    new
}

/// As [`realloc`], for a block that is to be aligned to `align`, a power of two.
///
/// # Safety
/// As for [`realloc`].
#[inline]
pub unsafe fn realloc_aligned(block: Block, size: usize, align: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        if align <= crate::block::UNIT {
            return realloc(block, size);
        }
        let (usable, is_aligned) = (usable_size(block), (block as usize).is_multiple_of(align));
        let is_plain = modes::current() == 0;
        if is_aligned
            && (usable == size
                || is_plain && (suits(usable, size, usable / 4) || resize_in_place(block, size)))
        {
            return block;
        }
        let new = aligned(size, align);
        if new.is_null() { new } else { relocate(block, usable, size, new) }
    }
}

/// Makes a block `size` bytes long where it is, if that can be done.
///
/// # Safety
/// `block` is live, and the caller's.
pub unsafe fn resize_in_place(block: Block, size: usize) -> bool {
    let Owner::Heap(run) = moded::owner(block as usize) else { return false };
    // SAFETY: the caller's promise.
    unsafe { heap::resize(run, block as usize, Request::new(size), false) }.is_some()
}
