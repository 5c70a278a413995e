//! Separate heaps, with the modes: blocks that go all at once must leave the profile and the leak
//! report too.

use super::modes::Block;
use crate::hardened;
use crate::heap::{self, Request};
use crate::inspect::{debug, profile, samples};
use crate::os::sys;
use crate::page::{self, STEP};
use crate::separate::{Heap, Wanted};
use crate::settings::Tier;
use crate::settings::modes::{self, CHECKED, HARDENED};

/// A new heap, or an errno value.
pub fn create(name: &[u8], limit: Option<usize>) -> Result<&'static Heap, i32> {
    if heap::started() { Heap::create(name, limit) } else { Err(libc::EAGAIN) }
}

/// The heap that `block`, which may be any address, is in.
#[inline]
pub fn heap_of(block: Block) -> Option<&'static Heap> {
    let start = modes::any(CHECKED).then(|| debug::start_around(block as usize)).flatten();
    Heap::of(page::lookup(start.unwrap_or(block as usize))?)
}

/// Shows `visit` each live block with its usable size, until that says false. It may make calls,
/// which the reserve then serves.
pub fn visit(heap: &Heap, mut visit: impl FnMut(Block, usize) -> bool) -> bool {
    let show = |run, address: usize| {
        let usable = heap::usable_size(run, address);
        let live = match modes::any(CHECKED) && debug::is_checked(address) {
            true => debug::live_within(address..address + usable),
            false if modes::any(HARDENED) && !Heap::is_skewed(run) => {
                // SAFETY: the heap is locked.
                Some((address, unsafe { hardened::size(run, address) }))
            }
            false => Some((address, usable)),
        };
        live.is_none_or(|(block, size)| visit(block as Block, size))
    };
    heap::inside(|me| heap.for_each_block(me, show)) == Some(true)
}

fn forget_blocks(heap: &Heap) {
    if !modes::any(CHECKED) && !samples::exist() {
        return;
    }
    let forget = |run, address: usize| {
        if modes::any(CHECKED) {
            // SAFETY: the program has given up the heap's blocks.
            unsafe { debug::forget_within(address..address + heap::usable_size(run, address)) };
        }
        profile::forget(run);
        true
    };
    if modes::any(CHECKED) {
        debug::flush();
    }
    heap::inside(|me| heap.for_each_block(me, forget));
}

/// Ends a heap, with all its blocks.
///
/// # Safety
/// It is live. Nothing uses it or its blocks again.
pub unsafe fn destroy(heap: &'static Heap) {
    forget_blocks(heap);
    // SAFETY: the caller's promise.
    unsafe { heap::freeing(|me| heap.destroy(Some(me))).unwrap_or_else(|| heap.destroy(None)) }
}

/// Ends a heap once its blocks have been freed.
///
/// # Safety
/// It is live, and nothing uses it again.
pub unsafe fn orphan(heap: &'static Heap) {
    // SAFETY: the caller's promise.
    unsafe { heap::freeing(|me| heap.orphan(Some(me))).unwrap_or_else(|| heap.orphan(None)) }
}

/// Frees all the blocks of a heap. False if the thread cannot enter.
///
/// # Safety
/// It is live. Nothing uses its blocks again, or allocates from it meanwhile.
pub unsafe fn reset(heap: &Heap) -> bool {
    if heap::inside(|_| ()).is_none() {
        return false;
    }
    forget_blocks(heap);
    // Another thread may be carrying out a free that was put off, or returning its pages.
    // SAFETY: the caller's promise.
    while heap::freeing(|me| unsafe { heap.clear_if_unheld(me) }) != Some(true) {
        if crate::thread::gate::is_broken() {
            return false;
        }
        sys::sleep_us(100);
    }
    true
}

/// A block of `request` that lies `skew` bytes past a multiple of its alignment. Only a heap's runs
/// can have such a block, so one that is for the main heap gets an orphan to itself.
pub fn alloc_skewed(request: Request, skew: usize) -> Option<usize> {
    let own = if request.heap().is_none() { Some(create(b"", None).ok()?) } else { None };
    let heap = own.or(request.heap())?;
    // With room for the link of a free that is put off.
    let size = request
        .size
        .max(size_of::<usize>())
        .checked_add(skew)
        .filter(|&size| size <= page::MAX_REQUEST);
    let block = size.filter(|_| request.align() <= page::MAX_REQUEST).and_then(|size| {
        if request.align() <= STEP {
            let whole = Request::aligned(size, STEP).for_tier(Some(Tier::Page));
            return heap::alloc(whole.zeroed().in_heap(Some(heap)));
        }
        // There the map leads to a run from as far into it as its alignment.
        heap.alloc_outside(Wanted { size, align: request.align(), is_zeroed: true, is_whole: true })
    });
    // SAFETY: the block is new, and the heap has been made here.
    unsafe {
        block.and_then(page::lookup).into_iter().for_each(|run| Heap::skew(run, skew));
        own.into_iter().for_each(|own| orphan(own));
    }
    Some(block? + skew)
}
