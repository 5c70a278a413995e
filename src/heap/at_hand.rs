//! The calls that a thread's record can serve alone, after SLUB's fast path has missed.
//!
//! The `stashed` pair comes first and works in any mode, since the record says what it may take.
//! The `cached` pair is for plain allocation only.

use super::record::Thread;
use super::route::{self, ROUTES};
use super::thread::briefly;
use super::{Mode, general};
use crate::os::{align_up, sys::page_size};
use crate::page::{Class, Kind, MAX_STASHED, Run, UNIT, header};
use crate::slab::Slab;
use crate::slub::DIRECT_MAX;

/// Tells a record what the `stashed` pair may take.
pub(super) fn prepare(thread: &Thread, mode: Mode) {
    let (small_end, slab) = (ROUTES.small_end.get(), ROUTES.slab.get());
    let if_plain = |sizes: usize| if mode == Mode::Plain { sizes } else { 0 };
    let key =
        |kind: Kind| if mode == Mode::Checked { u16::MAX } else { kind.on(thread.node.get()) };
    thread.stash_from.set(small_end);
    thread.stash_span.set(if_plain(ROUTES.medium_end.get().saturating_sub(small_end)));
    thread.stash_key.set(key(if ROUTES.genalloc.get() { Kind::Chunk } else { Kind::Span }));
    thread.magazine_end.set(if_plain(if slab { small_end } else { 0 }));
    thread.magazine_key.set(key(Kind::Slab));
}

/// A block from the medium stash or from a magazine. `align` is a unit or more.
#[inline(always)]
pub fn alloc_stashed(size: usize, align: usize) -> Option<usize> {
    briefly(
        #[inline(always)]
        |thread| {
            if size.wrapping_sub(thread.stash_from.get()) < thread.stash_span.get() {
                // Whole pages, of any size, are not medium.
                (!size.is_multiple_of(4096)).then_some(())?;
                thread.medium.take(header::units_for(size) * UNIT, align)
            } else {
                (size < thread.magazine_end.get() && align == UNIT).then_some(())?;
                general::alloc_cached(thread, Class::of(size)?)
            }
        },
    )
}

/// Frees `block`, which is in `run`, to the medium stash or to a magazine, if there is room.
///
/// # Safety
/// The caller gives up `block`.
#[inline(always)]
pub unsafe fn free_stashed(run: &'static Run, block: usize) -> Option<()> {
    briefly(|thread| {
        if run.key() == thread.stash_key.get() {
            // SAFETY: the caller's promise.
            unsafe { thread.medium.put(block, header::check(run, block)? * UNIT) }.then_some(())
        } else {
            (run.key() == thread.magazine_key.get()).then_some(())?;
            general::free_cached(thread, Slab(run), block)
        }
    })
}

/// An object of a large size class, or a stashed run.
#[inline(always)]
pub fn alloc_cached(size: usize) -> Option<usize> {
    if size < ROUTES.small_end.get() {
        (size > DIRECT_MAX && !ROUTES.slab.get()).then_some(())?;
        return briefly(|thread| thread.slub.alloc_cached(Class::of(size)?));
    }
    (size <= MAX_STASHED && !route::is_medium(size, UNIT)).then_some(())?;
    briefly(|thread| thread.runs.take(align_up(size.max(1), page_size()), UNIT))
}

/// Keeps a remote free for later, or stashes a run, if there is room.
///
/// # Safety
/// As for [`free_stashed`].
#[inline(always)]
pub unsafe fn free_cached(run: &'static Run, block: usize) -> Option<()> {
    // SAFETY: the caller's promise.
    briefly(|thread| unsafe {
        match run.kind() {
            Kind::Slub => thread.slub.free_cached(run, block),
            Kind::Block => {
                let (stash, _, bytes) = route::stash_for(thread, run, block);
                stash?.put(block, bytes).then_some(())
            }
            _ => None,
        }
    })
}
