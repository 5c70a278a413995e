//! The fast paths for medium blocks: the thread's magazines, with the questions of mode and route
//! answered beforehand. They open and close with SLUB's.

use super::local::{MEDIUM_MAX, current};
use super::record::Thread;
use crate::block::UNIT;
use crate::block::header::{self, HEADER};
use crate::magazine::TABLED;
use crate::page::{STEP, lookaside};
use crate::settings::{MAX_MEDIUM, Tier};

/// Why a fast path has not served a call.
pub enum Declined {
    /// It is closed, or the block is not for it.
    Closed,
    /// The magazines have been asked, so the next step is to enter.
    Missed,
}

/// The fast path of `malloc` for a medium block.
#[inline(always)]
pub fn take_medium(size: usize) -> Result<usize, Declined> {
    let thread = current().ok_or(Declined::Closed)?;
    // SAFETY: only this thread writes them.
    let (least, sizes) = unsafe { (thread.medium_least.get_own(), thread.medium_sizes.get_own()) };
    // Whole pages are the page allocator's.
    if size.wrapping_sub(least) >= sizes || size.is_multiple_of(STEP) {
        return Err(Declined::Closed);
    }
    // SAFETY: the sizes that `open_fast_paths` lets in end there.
    unsafe { core::hint::assert_unchecked(size <= MEDIUM_MAX) };
    thread
        .with_record(
            #[inline(always)]
            || thread.magazines.take(Tier::Slob, header::units_for(size) * UNIT, UNIT),
        )
        .ok_or(Declined::Missed)
}

/// The fast path of `realloc`: the usable size of `block`, which may be any address, if it is a
/// medium block.
#[inline(always)]
pub fn size_of_medium(block: usize) -> Option<usize> {
    measure(current()?, block, header::units_for(MAX_MEDIUM)).map(|size| size - HEADER)
}

/// The bytes that `block` takes, if it is a medium block of `most` units or fewer.
#[inline(always)]
fn measure(thread: &Thread, block: usize, most: usize) -> Option<usize> {
    // SAFETY: only this thread writes it.
    let key = unsafe { thread.medium_key.get_own() };
    if !lookaside::is_in_run(block.wrapping_sub(HEADER), key) {
        return None;
    }
    // SAFETY: the header is in a run.
    unsafe { header::units_up_to(block, most) }.map(|units| units * UNIT)
}

/// The fast path of `free` for a medium block. `block` may be any address.
///
/// # Safety
/// If `block` is a live block, the caller gives it up.
#[inline(always)]
pub unsafe fn put_medium(block: usize) -> Result<(), Declined> {
    let thread = current().ok_or(Declined::Closed)?;
    let size = measure(thread, block, TABLED / UNIT).ok_or(Declined::Closed)?;
    // SAFETY: the block's run has the magazines' key; and the caller's promise.
    unsafe {
        thread
            .with_record(
                #[inline(always)]
                || {
                    (thread.count_quick_free(size) && thread.magazines.put_medium(block, size))
                        .then_some(())
                },
            )
            .ok_or(Declined::Missed)
    }
}
