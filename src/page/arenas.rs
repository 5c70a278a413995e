//! The table of arenas, and the sums over it.
//!
//! Each NUMA node has a shard for each CPU, up to 16. Threads start on the first, and one that
//! finds its shard locked moves to the next, so a process has as many in use as its contention
//! needs. A shard has two arenas: one for large blocks, whose mappings get no advice about huge
//! pages, and one for everything else.

use super::arena::{Arena, NOW, Usage};
use super::meta;
use super::run::Run;
use crate::os::lock::{Guard, Lock};
use crate::os::notes::notes;
use crate::os::plain::{Padded, Plain, Zeroed, zeroed_struct};
use crate::os::sys;
use crate::settings::{MAX_NODES, settings};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Blocks from this size have arenas of their own, and move by `mremap` rather than by copying.
pub(super) const LARGE: usize = 512 << 10;
const MAX_SHARDS: usize = 16;
/// The most descriptors that one operation needs.
const DESCRIPTORS: usize = 4;

zeroed_struct! {
    /// The atomics are relaxed: they guard no data.
    pub struct Arenas {
        // One more than the highest index in use.
        count: AtomicUsize,
        // The shards of each node.
        shards: Plain<usize>,
        // The bytes in use, kept only under a limit.
        admitted: AtomicUsize,
        arenas: [Padded<Lock<Arena>>; 2 * MAX_NODES],
    }
}

pub static ARENAS: Arenas = Zeroed::ZERO;

pub(super) type Locked = Guard<'static, Arena>;

pub fn set_up() {
    ARENAS.shards.set(sys::cpus().min(MAX_SHARDS).min(MAX_NODES / settings().nodes));
}

/// The arenas that are in use.
pub(super) fn all() -> impl Iterator<Item = &'static Lock<Arena>> {
    ARENAS.in_use()
}

/// The arena that `run` came from.
#[inline]
pub(super) fn of(run: &Run) -> &'static Lock<Arena> {
    &ARENAS.arenas[usize::from(run.arena.get()).wrapping_sub(1) % ARENAS.arenas.len()]
}

/// Locks the calling thread's arena on `node`, with descriptors for one operation.
#[inline]
pub(super) fn lock_own(node: usize, large: bool) -> Option<Locked> {
    let shards = ARENAS.shards.get().max(1);
    let index = |shard: u8| {
        (2 * (node * shards + usize::from(shard)) + usize::from(large)) % ARENAS.arenas.len()
    };
    let shard = &notes().shard;
    let arena = ARENAS.arenas[index(shard.get())].try_lock().unwrap_or_else(|| {
        shard.set((shard.get() + 1) % shards as u8);
        ARENAS.arenas[index(shard.get())].lock()
    });
    if arena.number.get() == 0 {
        arena.number.set(index(shard.get()) as u8 + 1);
        arena.node.set(node as u8);
        ARENAS.count.fetch_max(index(shard.get()) + 1, Relaxed);
    }
    stocked(arena)
}

/// `arena`, with descriptors for one operation. It may have been unlocked in between.
#[inline]
pub(super) fn stocked(mut arena: Locked) -> Option<Locked> {
    while arena.spares.get() < DESCRIPTORS {
        let number = arena.number.get();
        drop(arena);
        let new = meta::slice::<Run>(2 * DESCRIPTORS)?;
        new.iter().for_each(|run| run.arena.set(number));
        arena = of(&new[0]).lock();
        new.iter().for_each(|run| arena.retire(run));
    }
    Some(arena)
}

/// Locks an arena, with descriptors for one operation if there is memory for them.
pub(super) fn lock_stocked(arena: &'static Lock<Arena>) -> Locked {
    stocked(arena.lock()).unwrap_or_else(|| arena.lock())
}

/// Counts `len` more bytes as in use, unless that would pass the user's limit.
#[inline]
pub(super) fn admit(len: usize) -> bool {
    let Some(limit) = settings().limit else { return true };
    let more = |used: usize| Some(used + len).filter(|&used| used <= limit);
    ARENAS.admitted.fetch_update(Relaxed, Relaxed, more).is_ok()
}

/// Undoes [`admit`].
#[inline]
pub(super) fn dismiss(len: usize) {
    if settings().limit.is_some() {
        ARENAS.admitted.fetch_sub(len, Relaxed);
    }
}

/// How many more bytes the user's limit allows.
pub fn below_limit() -> usize {
    settings().limit.map_or(usize::MAX, |limit| limit.saturating_sub(ARENAS.admitted.load(Relaxed)))
}

impl Arenas {
    fn in_use(&self) -> impl Iterator<Item = &Lock<Arena>> {
        self.arenas.iter().take(self.count.load(Relaxed)).map(|arena| &**arena)
    }

    /// Reads the counts without the locks.
    pub fn usage(&self) -> Usage {
        self.in_use().fold(Usage::default(), |sum, arena| arena.peek().add_to(sum))
    }
}

pub fn usage() -> Usage {
    ARENAS.usage()
}

/// The dirty bytes that no request has needed since the last call. The reclaimer calls it each
/// tick.
pub fn take_low_water() -> usize {
    NOW.add(1);
    let take = |arena: &Lock<Arena>| {
        let arena = arena.lock();
        let low = arena.low_water.get();
        arena.low_water.set(arena.dirty.get());
        low
    };
    all().map(take).sum()
}

#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    all().for_each(|arena| arena.lock().validate());
}
