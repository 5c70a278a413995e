//! The table of arenas, and the sums over it.
//!
//! Each NUMA node has a shard for each CPU, up to 64 in all. Threads start on the first, and one
//! that finds its shard locked moves to the next, so a process has as many in use as its contention
//! needs. A shard has two arenas: one for large blocks, whose mappings get no advice about huge
//! pages, and one for everything else.

use super::arena::{Arena, NOW, Usage};
use super::meta;
use super::run::Run;
use crate::os::lock::{Guard, Lock};
use crate::os::notes::notes;
use crate::os::plain::{Padded, Plain, Zeroed, zeroed_struct};
use crate::os::sys;
use crate::settings::{LIVE, MAX_NODES, settings};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Blocks from this size have arenas of their own, and move by `mremap` rather than by copying.
pub(super) const LARGE: usize = 512 << 10;
/// A thread looks for resident pages in this many arenas at a time.
const NEIGHBOURS: usize = 8;
/// The most descriptors that one operation needs.
const DESCRIPTORS: usize = 4;

zeroed_struct! {
    /// The atomics are relaxed: they guard no data.
    pub struct Arenas {
        // One more than the highest index in use.
        count: AtomicUsize,
        // The CPUs to plan for, and the shards of each node.
        cpus: Plain<usize>,
        shards: Plain<usize>,
        // There are fewer CPUs than planned for, so contention would not spread the threads.
        is_simulated: Plain<bool>,
        // The bytes in use at some recent time.
        used_lately: Plain<usize>,
        // The bytes in use, kept only under a limit.
        admitted: Padded<AtomicUsize>,
        least_admitted: AtomicUsize,
        arenas: [Padded<Lock<Arena>>; 2 * MAX_NODES],
    }
}

pub static ARENAS: Arenas = Zeroed::ZERO;

pub(super) type Locked = Guard<'static, Arena>;

pub fn set_up() {
    let real = sys::cpus();
    let cpus = settings().cpus.unwrap_or(real);
    ARENAS.cpus.set(cpus);
    ARENAS.shards.set(cpus.min(MAX_NODES / settings().nodes));
    ARENAS.is_simulated.set(cpus > real);
}

/// The CPUs to plan for.
pub fn cpus() -> usize {
    ARENAS.cpus.get()
}

/// The shard that thread number `thread`, from 1, starts on.
pub fn first_shard(thread: usize) -> u8 {
    if ARENAS.is_simulated.get() { ((thread - 1) % ARENAS.shards.get()) as u8 } else { 0 }
}

/// How many times more arenas are in use than it is cheap to read the counts of; 1 at least.
#[inline]
pub fn crowding() -> usize {
    ARENAS.count.load(Relaxed).div_ceil(NEIGHBOURS).max(1)
}

/// Gives the first result of `visit` in a few arenas: the other one of the shard of arena number
/// `own`, and then some in turn. The next search starts at the one that has given it.
pub(super) fn search_nearby<T>(
    own: u8,
    visit: impl Fn(&'static Lock<Arena>) -> Option<T>,
) -> Option<T> {
    let (count, hand) = (ARENAS.count.load(Relaxed), &notes().arena_hand);
    let at = |index: usize| visit(&ARENAS.arenas[index % ARENAS.arenas.len()]);
    let in_turn = |_| {
        let found = at(hand.get().into());
        if found.is_none() {
            hand.set(((usize::from(hand.get()) + 1) % count) as u8);
        }
        found
    };
    at((usize::from(own) - 1) ^ 1).or_else(|| (0..count.min(NEIGHBOURS)).find_map(in_turn))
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
    let limit @ 1.. = LIVE.limit.get() else { return true };
    let more = |used: usize| Some(used + len).filter(|&used| used <= limit);
    notes().count_central_write();
    ARENAS.admitted.fetch_update(Relaxed, Relaxed, more).is_ok()
}

/// Undoes [`admit`].
#[inline]
pub(super) fn dismiss(len: usize) {
    if LIVE.has_limit() {
        notes().count_central_write();
        // A limit that has come late may not have counted them.
        let less = |used: usize| Some(used.saturating_sub(len));
        let used =
            ARENAS.admitted.fetch_update(Relaxed, Relaxed, less).unwrap_or(0).saturating_sub(len);
        if used < ARENAS.least_admitted.load(Relaxed) {
            ARENAS.least_admitted.store(used, Relaxed);
        }
    }
}

/// Sets the count for a limit that was not there from the start. It misses the runs that are just
/// coming or going.
pub(super) fn recount_admitted(beside_arenas: usize) {
    ARENAS.admitted.store(ARENAS.usage().used + beside_arenas, Relaxed);
}

/// How far the bytes in use have fallen, at most, since this was last called with `restart`.
pub fn fall_under_limit(restart: bool) -> usize {
    static FROM: Plain<usize> = Plain::zero();
    if restart {
        FROM.set(ARENAS.admitted.load(Relaxed));
        ARENAS.least_admitted.store(FROM.get(), Relaxed);
    }
    FROM.get().saturating_sub(ARENAS.least_admitted.load(Relaxed))
}

/// How many more bytes the user's limit allows.
pub fn below_limit() -> usize {
    match LIVE.limit.get() {
        0 => usize::MAX,
        limit => limit.saturating_sub(ARENAS.admitted.load(Relaxed)),
    }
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

/// Reads a cache line of each arena in use.
pub fn usage() -> Usage {
    let (usage, lately) = (ARENAS.usage(), ARENAS.used_lately.get());
    if usage.used.abs_diff(lately) > lately / 16 {
        ARENAS.used_lately.set(usage.used);
    }
    usage
}

/// About what [`usage`] has last found in use, in one load.
#[inline]
pub fn used_lately() -> usize {
    ARENAS.used_lately.get()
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
