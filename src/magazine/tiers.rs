//! What is behind the magazines: SLOB, genalloc and the page allocator, by a block's run.

use super::stack::has_room_for_seal;
use crate::block::{HEADED_MAX, Measured, Source, UNIT, header, mark, table, whole};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Run};
use crate::{genalloc, slob};

/// The block at `address` in `run`. Aborts if there is none.
#[inline(always)]
pub fn measure(run: &'static Run, address: usize) -> Measured {
    match run.kind() {
        Kind::Span => slob::measure(run, address),
        Kind::Chunk => {
            // There even a block with an entry has a header, in a unit of its own.
            let len = header::read(run, address) * UNIT;
            let len = if len > HEADED_MAX { len - UNIT } else { len };
            Measured::new(address, len, Source::CHUNK)
        }
        _ => whole::measure(run, address),
    }
}

/// The shard whose threads are likely to want the block in `run` again.
#[inline(always)]
pub fn home_of(run: &'static Run) -> usize {
    match run.kind() {
        Kind::Span => slob::shard_of_span(run),
        Kind::Block => run.payload::<whole::Fields>().home.get().into(),
        _ => slob::shard_of(0, run.node()),
    }
}

/// Has the fast paths know `block`, which is in `run`, from now on.
///
/// # Safety
/// The caller holds the block.
#[inline(always)]
pub unsafe fn shorten_lookup(run: &Run, block: Measured) {
    if block.source == Source::RUN {
        // SAFETY: the caller's promise.
        unsafe { whole::add_entry(run) };
    }
}

/// Gives a block back to its tier.
///
/// # Safety
/// The caller gives up `block`, which is in `run`.
#[inline(never)]
pub unsafe fn release(run: &'static Run, block: Measured) {
    // SAFETY: the caller's promise.
    unsafe {
        match run.kind() {
            Kind::Span => slob::slob_free(run, block),
            Kind::Chunk => {
                if block.len() > HEADED_MAX {
                    table::erase(block);
                }
                let units = header::read(run, block.address);
                genalloc::HEAPS[run.node()].free(run, block.address, units);
            }
            _ => whole::free(run),
        }
    }
}

/// The same for a block that has come out of a magazine, whose link is not trusted.
///
/// # Safety
/// The block has just left a magazine.
pub unsafe fn release_cached(block: Measured) {
    let address = block.address;
    let run = page::lookup(address).unwrap_or_else(|| misuse(Misuse::CorruptList, address));
    // SAFETY: the program has freed the block.
    unsafe {
        let block = measure(run, address);
        if has_room_for_seal(block) {
            mark::wipe(address);
        }
        release(run, block)
    }
}

/// Marks a block that is to wait in an array as freed.
///
/// # Safety
/// The caller holds it.
#[inline(always)]
pub(super) unsafe fn sealed(block: Measured) -> Measured {
    if has_room_for_seal(block) {
        // SAFETY: the caller's promise.
        unsafe { mark::seal(block.address, 0) };
    }
    block
}
