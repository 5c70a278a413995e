//! The way of medium blocks and runs between a thread's stashes, the depots and their tiers.
//! Everything here runs inside.

use super::record::{Thread, Tier};
use crate::os::plain::Zeroed;
use crate::os::text::{Misuse, misuse};
use crate::page::{self, Depot, Kind, MAX_NODES, Run, Stash, UNIT, header};
use crate::{genalloc, slob};

pub static CHUNKS: [genalloc::Heap; MAX_NODES] = Zeroed::ZERO;
static MEDIUM_DEPOT: Depot = Zeroed::ZERO;
static RUN_DEPOT: Depot = Zeroed::ZERO;

#[inline(always)]
fn depot(tier: Tier) -> &'static Depot {
    if tier == Tier::Page { &RUN_DEPOT } else { &MEDIUM_DEPOT }
}

/// A block from a stash or its depot, or else the size to ask the tier for.
#[inline(always)]
pub fn unstash(
    thread: &Thread,
    stash: &Stash,
    tier: Tier,
    size: usize,
    align: usize,
) -> Result<usize, usize> {
    let mut block = stash.take(size, align);
    if block.is_none()
        && let bytes @ 1.. = stash.restock(size, depot(tier))
    {
        thread.tiers[tier as usize].bytes.add(bytes);
        block = stash.take(size, align);
    }
    match block {
        Some(block) => Ok(block),
        None => Err(stash.missed(size, |block| release(thread, block))),
    }
}

/// The tier and the size of a block of SLOB, genalloc or the page allocator. Aborts if it is no
/// live block.
#[inline(always)]
pub fn measure(run: &Run, block: usize) -> (Tier, usize) {
    match run.kind() {
        Kind::Span => (Tier::Slob, header::read(run, block) * UNIT),
        Kind::Chunk => (Tier::Genalloc, header::read(run, block) * UNIT),
        Kind::Block if block == run.start() => (Tier::Page, run.len()),
        _ => misuse(Misuse::NoBlock, block),
    }
}

/// Frees a block that has no `stash`, or found no room in it: into the depot, or else to its tier.
///
/// # Safety
/// The caller gives up `block`, which is in `run`; `tier` and `bytes` are its [`measure`].
#[inline(always)]
pub unsafe fn pass_on(
    thread: &Thread,
    stash: Option<&Stash>,
    tier: Tier,
    run: &'static Run,
    block: usize,
    bytes: usize,
) {
    thread.tiers[tier as usize].frees.add(1);
    thread.tiers[tier as usize].bytes.sub(bytes);
    // SAFETY: the caller's promise.
    let waits = || unsafe { depot(tier).put(block, bytes, |old| _ = give_back(old)) };
    if stash.is_none() || !waits() {
        give_to_tier(run, block, bytes);
        stash.inspect(|stash| stash.overflowed(bytes, |block| release(thread, block)));
    }
}

/// Returns a block that leaves a stash to its tier.
pub fn release(thread: &Thread, block: usize) {
    let (tier, bytes) = give_back(block);
    thread.tiers[tier as usize].bytes.sub(bytes);
}

/// Returns a block of a stash or a depot to its tier, and says which that is and the block's size.
#[inline(never)]
fn give_back(block: usize) -> (Tier, usize) {
    let run = page::lookup(block).unwrap_or_else(|| misuse(Misuse::CorruptList, block));
    let (tier, bytes) = measure(run, block);
    give_to_tier(run, block, bytes);
    (tier, bytes)
}

#[inline(never)]
fn give_to_tier(run: &'static Run, block: usize, bytes: usize) {
    // SAFETY: the program has freed the block, and the length is from `measure`.
    unsafe {
        match run.kind() {
            Kind::Span => slob::free(run, block, bytes / UNIT),
            Kind::Chunk => CHUNKS[run.node()].free(run, block, bytes / UNIT),
            _ => page::free(run),
        }
    }
}

/// The bytes that wait in the depots.
pub fn in_depots() -> usize {
    MEDIUM_DEPOT.bytes() + RUN_DEPOT.bytes()
}

pub fn drain_depots() {
    MEDIUM_DEPOT.drain(|block| _ = give_back(block));
    RUN_DEPOT.drain(|block| _ = give_back(block));
}
