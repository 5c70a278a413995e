//! A cache in front of the map, which says in one load that an address is in a span or a chunk.
//! `free` needs no more than that for a block with a header.
//!
//! An entry is there only while its run is. Runs that lie a multiple of 4 GiB apart share entries,
//! and the map answers for the one that has lost its own.

use super::run::{Kind, Run};
use crate::os::plain::{Plain, Zeroed};

/// The bytes that one entry covers. Only whole, aligned stretches of a run have one.
pub const STRETCH: usize = 64 << 10;

static ENTRIES: [Plain<u32>; 1 << 16] = Zeroed::ZERO;

#[inline(always)]
fn slot(address: usize) -> &'static Plain<u32> {
    &ENTRIES[address / STRETCH % ENTRIES.len()]
}

/// The rest of the address over the key, plus one so that it is never that of an empty slot.
#[inline(always)]
fn entry(address: usize, key: u16) -> usize {
    (address >> 32 << 16) + usize::from(key) + 1
}

fn stretches(run: &Run) -> impl Iterator<Item = usize> {
    let has_headers = matches!(run.kind(), Kind::Span | Kind::Chunk);
    let end = if has_headers { run.end() / STRETCH } else { 0 };
    (run.start().div_ceil(STRETCH)..end).map(|index| index * STRETCH)
}

pub(super) fn enter(run: &Run) {
    stretches(run).for_each(|start| slot(start).set(entry(start, run.key()) as u32));
}

pub(super) fn forget(run: &Run) {
    stretches(run).for_each(|start| slot(start).set(0));
}

/// True only if `address` is in a span or a chunk whose [`Run::key`] is `key`.
#[inline(always)]
pub fn is_in_run(address: usize, key: u16) -> bool {
    slot(address).get() as usize == entry(address, key)
}
