//! The calls while a mode is on, and those on blocks that are not the heap's.

use super::choices::{chosen_heap, counting};
use crate::heap::{self, Request, foreign};
use crate::inspect::debug::{self, Family, Release};
use crate::inspect::{guard, limits, profile};
use crate::os::plain::Plain;
use crate::os::set_errno;
use crate::page::{self, Run};
use crate::separate::Heap;
use crate::settings::modes::{
    self, CHECKED, GUARDED, HARDENED, LIBC, PER_THREAD, PERTURBED, PROFILED,
};
use crate::{hardened, reclaim};
use core::ffi::c_void;

/// A block, or null.
pub type Block = *mut c_void;

/// `block`, or null with `errno` set for a request of `size` bytes that has failed.
#[inline(always)]
pub(super) fn or_fail(block: Option<usize>, size: usize) -> Block {
    #[cold]
    #[inline(never)]
    fn fail(size: usize) -> Block {
        limits::out_of_memory(size);
        set_errno(libc::ENOMEM);
        core::ptr::null_mut()
    }
    block.map_or_else(|| fail(size), |block| block as Block)
}

/// What `M_PERTURB` has freed blocks filled with; new ones get its complement.
static PERTURB: Plain<u8> = Plain::zero();

/// Has blocks filled from now on if `value` is not zero, in all threads.
pub fn set_perturb(value: i32) -> bool {
    PERTURB.set(value as u8);
    modes::switch(PERTURBED, value != 0);
    // Without slabs, the others miss their fast paths, and close them as they look at the clock.
    let told = heap::inside(|thread| {
        reclaim::empty_others(thread);
        thread.update_fast_paths();
    });
    told.is_some()
}

#[inline(never)]
pub(super) fn alloc(request: Request, family: Family) -> Block {
    let on = if heap::started() { modes::current() } else { 0 };
    if on & PER_THREAD == 0 {
        return alloc_under(on, request, family);
    }
    let chosen = chosen_heap().filter(|_| !request.has_place());
    // musl's `aligned_alloc` calls our `malloc`, and that must not count too.
    let before = counting().map(|me| (&me.choices.allocated, me.choices.allocated.get()));
    let block =
        alloc_under(on, if chosen.is_some() { request.in_heap(chosen) } else { request }, family);
    if let Some((count, before)) = before.filter(|_| !block.is_null()) {
        // SAFETY: the block is new.
        count.set(before.wrapping_add(unsafe { usable_size(block) }));
    }
    block
}

/// Runs `resize` on `block`. To a thread that counts, that is a free and an allocation, wherever the
/// block ends up.
///
/// # Safety
/// `block` is live, and so is what `resize` gives, unless that is null.
#[inline(always)]
pub(super) unsafe fn counted_resize(block: Block, resize: impl FnOnce() -> Block) -> Block {
    // SAFETY: the caller's promise.
    let size = |block: Block| unsafe { usable_size(block) };
    let before = counting().map(|me| &me.choices).map(|counts| {
        (counts, counts.allocated.get(), counts.freed.get().wrapping_add(size(block)))
    });
    let new = resize();
    if let Some((counts, allocated, freed)) = before.filter(|_| !new.is_null()) {
        counts.allocated.set(allocated.wrapping_add(size(new)));
        counts.freed.set(freed);
    }
    new
}

#[inline(always)]
fn alloc_under(on: u8, request: Request, family: Family) -> Block {
    if on & LIBC != 0 && request.heap().is_none() {
        return foreign::alloc(request.size, request.align(), request.is_zeroed());
    }
    let block = if on & GUARDED != 0
        && let Some(block) = guard::alloc_if_due(request)
    {
        Some(block)
    } else if on & CHECKED != 0 {
        debug::alloc(request, family.into())
    } else if on & HARDENED != 0 {
        alloc_hardened(request, 0)
    } else if on & PROFILED != 0 {
        profile::alloc(request)
    } else {
        heap::alloc(request)
    };
    if let Some(block) = block.filter(|_| on & PERTURBED != 0 && !request.is_zeroed()) {
        // SAFETY: the block is new, and this large.
        unsafe { (block as *mut u8).write_bytes(!PERTURB.get(), request.size) };
    }
    if block.is_none() && request.heap().is_some_and(|heap| heap.figures().limit.is_some()) {
        // That is no news about the process.
        set_errno(libc::ENOMEM);
        return core::ptr::null_mut();
    }
    or_fail(block, request.size)
}

/// A block of the hardened backend's, with `room` to grow.
pub(super) fn alloc_hardened(request: Request, room: usize) -> Option<usize> {
    if modes::any(PROFILED) {
        profile::alloc_hardened(request, room)
    } else {
        hardened::alloc(request, room)
    }
}

/// Whose a block is.
pub(super) enum Owner {
    Heap(&'static Run),
    Hardened(&'static Run),
    Debugging,
    Guard,
    Libc,
}

/// Whether `block`, which may be any address, is in memory that serves this process's `malloc`.
pub fn owns(block: Block) -> bool {
    let address = block as usize;
    page::owns(address)
        || page::lookup(address).is_some()
        || guard::contains(address)
        || modes::any(LIBC) && foreign::is_valid(address)
}

/// Aborts if the block is nobody's that we know.
#[inline(always)]
pub(super) fn owner(block: usize) -> Owner {
    if let Some(run) = page::lookup(block).filter(|_| !modes::any(CHECKED)) {
        return if modes::any(HARDENED) && !Heap::is_skewed(run) {
            Owner::Hardened(run)
        } else {
            Owner::Heap(run)
        };
    }
    heap::started();
    if guard::contains(block) {
        Owner::Guard
    } else if modes::any(CHECKED) && debug::is_checked(block) {
        Owner::Debugging
    } else if let Some(run) = heap::run_of(block) {
        Owner::Heap(run)
    } else {
        if !modes::any(LIBC) {
            foreign::check(block);
        }
        Owner::Libc
    }
}

/// # Safety
/// `block` is null, or the caller gives it up.
#[inline(never)]
pub(super) unsafe fn free(block: Block, release: Release) {
    let address @ 1.. = block as usize else { return };
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(me) = counting() {
            me.choices.freed.add(usable_size(block));
        }
        match owner(address) {
            Owner::Heap(run) => {
                if modes::any(PERTURBED) {
                    block.write_bytes(PERTURB.get(), heap::usable_size(run, address));
                }
                profile::forget(run);
                heap::free(run, address);
            }
            Owner::Hardened(run) => {
                profile::forget(run);
                hardened::free(run, address, release.size)
            }
            Owner::Debugging => debug::free(address, debug::check_free(address, release)),
            Owner::Guard => guard::free(address),
            Owner::Libc => foreign::free(block),
        }
    }
    if modes::any(GUARDED) {
        guard::keep_count();
    }
}

/// # Safety
/// `block` is null or live.
#[inline(never)]
pub(super) unsafe extern "C" fn usable_size(block: Block) -> usize {
    if block.is_null() {
        return 0;
    }
    match owner(block as usize) {
        Owner::Heap(run) => heap::usable_size(run, block as usize),
        // SAFETY: the caller's promise.
        Owner::Hardened(run) => unsafe { hardened::size(run, block as usize) },
        Owner::Debugging => debug::size(block as usize),
        Owner::Guard => guard::size(block as usize),
        // SAFETY: the caller's promise.
        Owner::Libc => unsafe { foreign::usable_size(block) },
    }
}
