//! `realloc` and its like. `room` has the rule that sizes their blocks.

use super::calls::{aligned, alloc, free, try_fast, usable_size};
use super::heaps::heap_of;
use super::modes::{self as moded, Block, Owner, counted_resize, or_fail};
use super::room::{NOTE, fits_closely, grows_into_room, note_of, with_room};
use crate::block::{UNIT, mark};
use crate::hardened::{self, Object};
use crate::heap::{self, Request, foreign};
use crate::inspect::debug::{self, Family, Release};
use crate::inspect::{guard, profile};
use crate::magazine::MAX_LEN as MAX_CACHED;
use crate::os::keeping_errno;
use crate::page::{self, Kind, Run};
use crate::settings::LIVE;
use crate::settings::modes::{self, GUARDED, HARDENED, PER_THREAD, PERTURBED, PROFILED};
use crate::thread::{self, FastPaths};

/// Up to this size, a copy to a cached block costs less than SLOB's lock and lists, and leaves no
/// sliver behind.
const SHORT_COPY: usize = 8 << 10;

/// Aborts if the block, which is in `run`, has been freed. One that is too long for any cache cannot
/// be, and stays untouched.
///
/// # Safety
/// It has `usable` bytes.
#[inline(always)]
unsafe fn check_live(run: &Run, block: Block, usable: usize) {
    if (UNIT..=MAX_CACHED).contains(&usable) && (block as usize).is_multiple_of(UNIT) {
        // SAFETY: the caller's promise.
        unsafe { mark::check_live(block as usize, run.kind() == Kind::Slub) };
    }
}

/// The usable size of `block`, if `paths` know it. Aborts if it has been freed.
///
/// # Safety
/// Nothing else writes to the block.
#[inline(always)]
unsafe fn checked_size(paths: &FastPaths, block: Block) -> Option<usize> {
    let address = block as usize;
    // SAFETY: such a block is long enough.
    let checked = |is_slubs: bool| move |_: &usize| unsafe { mark::check_live(address, is_slubs) };
    let small = paths.slub.quick_slot(address).size_of(address).inspect(checked(true));
    small.or_else(|| paths.length_of(address).inspect(checked(false)))
}

/// Notes that `block`, unless it is null, has grown to `size` bytes and was given at least `roomy`.
///
/// # Safety
/// The caller holds the block.
#[inline(always)]
unsafe fn note_growth(block: Block, size: usize, roomy: usize) -> Block {
    if roomy > size && !block.is_null() {
        // SAFETY: the caller's promise, and the word lies beyond the size.
        unsafe {
            let usable = usable_size(block);
            if usable - size >= NOTE {
                note_of(block, usable).write_unaligned(!size);
            }
        }
    }
    block
}

/// Resizes a block to `size` bytes, which is not zero. On failure the block stays as it is.
///
/// # Safety
/// `block` is live, and the caller takes the result in its place unless that is null.
#[inline(always)]
pub unsafe fn realloc(block: Block, size: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        match checked_size(thread::for_malloc(), block) {
            Some(usable) if grows_into_room(block, usable, size) || fits_closely(usable, size) => {
                block
            }
            Some(usable) => copy_to_cached(block, size, usable),
            None if modes::current() == HARDENED => realloc_hardened_object(block, size),
            None => realloc_slowpath(block, size),
        }
    }
}

/// For a block that may not stay, and that the fast paths know.
#[inline(never)]
unsafe extern "C" fn copy_to_cached(block: Block, size: usize, usable: usize) -> Block {
    let roomy = with_room(usable, size);
    // SAFETY: the caller's promise.
    unsafe {
        if usable.min(size) <= SHORT_COPY
            && !is_smallest(usable, size)
            && let Some(new) = try_fast(roomy, UNIT)
        {
            return note_growth(relocate(block, usable, size, new), size, roomy);
        }
        realloc_slowpath(block, size)
    }
}

/// Whether a block of `usable` bytes is as small as one for `size` can be.
#[inline(always)]
fn is_smallest(usable: usize, size: usize) -> bool {
    size <= usable && heap::rounded_size(Request::new(size)) >= Some(usable)
}

#[inline(never)]
unsafe extern "C" fn realloc_slowpath(block: Block, size: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        let run = page::lookup(block as usize).filter(|run| !run.kind().is_separate());
        let (0, Some(run)) = (modes::current() & !GUARDED, run) else {
            return realloc_with_modes(block, size);
        };
        profile::forget(run);
        resize_or_move(run, block, size, |request| alloc(request, Family::Malloc))
    }
}

/// The whole rule, for a block of the heap. `get` allocates.
#[inline(always)]
unsafe fn resize_or_move(
    run: &'static Run,
    block: Block,
    size: usize,
    get: impl Fn(Request) -> Block,
) -> Block {
    let usable = heap::usable_size(run, block as usize);
    // SAFETY: the caller's promise.
    unsafe {
        check_live(run, block, usable);
        if grows_into_room(block, usable, size)
            || fits_closely(usable, size)
            || is_smallest(usable, size)
        {
            return block;
        }
        let roomy = with_room(usable, size);
        let resized = |size| heap::resize(run, block as usize, size, true).map(|at| at as Block);
        let moved = |new: Block| (!new.is_null()).then(|| relocate(block, usable, size, new));
        let cached = || {
            let is_short = usable.min(size) <= SHORT_COPY && !modes::any(PROFILED);
            if is_short { moved(heap::alloc_cached(Request::new(roomy))? as Block) } else { None }
        };
        // Under the user's limit, room would take what the program may need for something else.
        let spacious = || {
            let has_room = roomy > size && !LIVE.has_limit();
            let get = || moved(keeping_errno(|| get(Request::new(roomy))));
            if has_room { resized(roomy).or_else(get) } else { None }
        };
        let new = cached()
            .or_else(spacious)
            .or_else(|| resized(size))
            .unwrap_or_else(|| relocate(block, usable, size, get(Request::new(size))));
        note_growth(new, size, roomy)
    }
}

/// Moves a block to `new`. If that is null, a block that was to shrink stays where it is.
#[inline(always)]
unsafe fn relocate(block: Block, usable: usize, size: usize, new: Block) -> Block {
    if new.is_null() {
        return if size <= usable { block } else { new };
    }
    let has_run =
        |block: Block| page::lookup(block as usize).is_some_and(|run| run.kind().is_block());
    let len = usable.min(size);
    // SAFETY: both blocks are the caller's, and hold this much. One that is too large for a
    // magazine has just come from the page allocator.
    unsafe {
        if len > MAX_CACHED && modes::current() & !PER_THREAD == 0 && has_run(block) && has_run(new)
        {
            page::move_out(block as usize, new as usize, len);
        } else {
            core::ptr::copy_nonoverlapping(block.cast::<u8>(), new.cast(), len);
        }
        free(block);
    }
    new
}

#[inline(never)]
unsafe extern "C" fn realloc_with_modes(block: Block, size: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        if heap_of(block).is_some() {
            return realloc_without_note(block, Request::new(size));
        }
        counted_resize(block, || realloc_by_owner(block, size))
    }
}

#[inline(always)]
unsafe fn realloc_by_owner(block: Block, size: usize) -> Block {
    let address = block as usize;
    // SAFETY: the caller's promise.
    unsafe {
        let usable = match moded::owner(address) {
            Owner::Libc => return foreign::realloc(block, size),
            Owner::Heap(run) if !modes::any(PERTURBED) => {
                return realloc_profiled(run, block, size);
            }
            Owner::Heap(run) => heap::usable_size(run, address),
            Owner::Hardened(run) => {
                return realloc_hardened(run, block, Request::new(size).in_heap(None));
            }
            Owner::Guard => guard::size(address),
            Owner::Debugging => debug::check_free(address, Release::FREE).size(),
        };
        // These move whenever their size changes, so that a stale pointer to them is caught.
        if usable == size {
            block
        } else {
            relocate(block, usable, size, alloc(Request::new(size).in_heap(None), Family::Malloc))
        }
    }
}

/// The usual case of `realloc_hardened`, while no other mode is on.
#[inline(never)]
unsafe extern "C" fn realloc_hardened_object(block: Block, size: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(object) = Object::at(block as usize) else {
            return realloc_with_modes(block, size);
        };
        let Err(old) = object.resize(size) else { return block };
        let roomy = if LIVE.has_limit() { size } else { with_room(old, size) };
        let new = hardened::alloc_or(size, roomy, core::ptr::null_mut);
        if new.is_null() {
            return realloc_with_modes(block, size);
        }
        new.copy_from_nonoverlapping(block, old.min(size));
        object.free_checked(old);
        new
    }
}

/// Such a block has just the size that was asked for, and its room lies behind that. If it moves, that is
/// as `request` says.
unsafe fn realloc_hardened(run: &'static Run, block: Block, request: Request) -> Block {
    let (address, size) = (block as usize, request.size);
    // SAFETY: the caller's promise.
    unsafe {
        let old = hardened::size(run, address);
        let may_stay = address.is_multiple_of(request.align()) && !modes::any(PROFILED);
        if let Some(resized) = may_stay
            .then(|| hardened::resize(run, address, size, request.align() == UNIT))
            .flatten()
        {
            return resized as Block;
        }
        let room = if LIVE.has_limit() || request.heap().is_some() {
            0
        } else {
            with_room(old, size) - size
        };
        match moded::alloc_hardened(request, room) {
            Some(new) => relocate(block, old, size, new as Block),
            None if size <= old && may_stay => {
                hardened::resize(run, address, size, false).map_or(block, |at| at as Block)
            }
            None => or_fail(None, size),
        }
    }
}

/// To the profile, a `realloc` is a free and an allocation.
unsafe fn realloc_profiled(run: &'static Run, block: Block, size: usize) -> Block {
    let due = modes::any(PROFILED) && profile::is_due(size);
    let usable = heap::usable_size(run, block as usize);
    let get = |request: Request| {
        let size = request.size;
        or_fail(
            if due { profile::alloc_due(request, size, heap::alloc) } else { heap::alloc(request) },
            size,
        )
    };
    profile::forget(run);
    // SAFETY: the caller's promise.
    unsafe {
        let new = if due && run.kind() != Kind::Block && size != usable {
            relocate(block, usable, size, get(Request::new(size)))
        } else {
            resize_or_move(run, block, size, get)
        };
        if due {
            profile::record(new as usize, size);
        }
        new
    }
}

/// As [`realloc`], for a block that is to be aligned to `align`, a power of two.
///
/// # Safety
/// As for [`realloc`].
#[inline]
pub unsafe fn realloc_aligned(block: Block, size: usize, align: usize) -> Block {
    // SAFETY: the caller's promise.
    unsafe {
        if align <= UNIT {
            realloc(block, size)
        } else {
            realloc_without_note(block, Request::aligned(size, align))
        }
    }
}

/// The same for any `request`, but the block gets only as much room as still fits closely, and so
/// needs no note. If it moves, that is within its own heap unless the request has one.
///
/// # Safety
/// As for [`realloc`].
pub unsafe fn realloc_without_note(block: Block, request: Request) -> Block {
    let (size, own) = (request.size, heap_of(block).filter(|heap| heap.is_live()));
    let get = |size: usize| match own {
        _ if request.has_place() => alloc(request.resized(size), Family::Malloc),
        None if !modes::any(PER_THREAD) => aligned(size, request.align()),
        own => alloc(request.resized(size).in_heap(own), Family::Malloc),
    };
    // SAFETY: the caller's promise.
    let resize = || unsafe {
        if let Some(Owner::Hardened(run)) =
            modes::any(HARDENED).then(|| moded::owner(block as usize))
        {
            return realloc_hardened(
                run,
                block,
                if request.has_place() { request } else { request.in_heap(own) },
            );
        }
        let (usable, is_aligned) =
            (usable_size(block), (block as usize).is_multiple_of(request.align()));
        if let Some(run) = page::lookup(block as usize) {
            check_live(run, block, usable);
        }
        let is_plain = modes::current() & !(PER_THREAD | PROFILED) == 0;
        let has_limit = LIVE.has_limit() || own.is_some_and(|heap| heap.figures().limit.is_some());
        let has_room = is_plain && size > usable && !has_limit;
        let roomy = if has_room { size.max(usable + usable / 16) } else { size };
        let stays = || fits_closely(usable, size) || !modes::any(PROFILED) && stretch(block, roomy);
        if is_aligned && (usable == size || is_plain && stays()) {
            return block;
        }
        let new = match get(roomy) {
            new if new.is_null() && roomy > size => get(size),
            new => new,
        };
        if new.is_null() && !is_aligned { new } else { relocate(block, usable, size, new) }
    };
    // SAFETY: the caller's promise.
    unsafe { counted_resize(block, resize) }
}

/// Makes a block `size` bytes long where it is, if that can be done.
///
/// # Safety
/// `block` is live, and the caller's.
pub unsafe fn resize_in_place(block: Block, size: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let resize = || if stretch(block, size) { block } else { core::ptr::null_mut() };
        !counted_resize(block, resize).is_null()
    }
}

/// The same, uncounted.
unsafe fn stretch(block: Block, size: usize) -> bool {
    let run = match moded::owner(block as usize) {
        Owner::Heap(run) => run,
        Owner::Hardened(run) => {
            // SAFETY: the caller's promise.
            return unsafe { hardened::resize(run, block as usize, size, false) }.is_some();
        }
        _ => return false,
    };
    // SAFETY: the caller's promise.
    unsafe { check_live(run, block, heap::usable_size(run, block as usize)) };
    if !modes::any(PROFILED) {
        profile::forget(run);
    }
    // SAFETY: the caller's promise.
    unsafe { heap::resize(run, block as usize, size, false) }.is_some()
}
