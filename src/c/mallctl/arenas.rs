//! jemalloc's arenas. The first is the main heap, and each that is created is a separate heap.

use super::call::{Answer, Call};
use crate::c::bytes::{Bytes, bytes};
use crate::c::info::malloc_trim;
use crate::entry::{self, Block, heaps};
use crate::heap;
use crate::inspect::stats::Snapshot;
use crate::os::plain::Zeroed;
use crate::reclaim::{self, RECLAIMER};
use crate::separate::Heap;
use crate::settings::{PurgeDelay, Tier};
use core::ffi::c_int;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use libc::{EAGAIN, EFAULT, EINVAL};

/// The index that stands for all arenas.
const ALL: usize = 4096;
/// Flags have twelve bits for one more than an index.
const MOST: usize = 4095;

/// The address of each arena's heap. Release pairs with the Acquire in `created`.
static ARENA_HEAPS: [AtomicUsize; MOST] = Zeroed::ZERO;
/// Stands in the table while an arena is being made.
const TAKEN: usize = 1;
/// The highest index so far. Relaxed: it guards no data.
static LAST: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub enum Arena {
    Main,
    Created(&'static Heap),
    All,
}

#[inline]
pub fn created(index: usize) -> Option<&'static Heap> {
    let address = ARENA_HEAPS.get(index)?.load(Acquire);
    // SAFETY: it is zero or the address of a record.
    if address == TAKEN { None } else { unsafe { Heap::at(address) } }
}

fn all_created() -> impl Iterator<Item = &'static Heap> {
    (1..count()).filter_map(created)
}

pub fn count() -> usize {
    LAST.load(Relaxed) + 1
}

fn index_of(heap: Option<&Heap>) -> u32 {
    heap.map_or(0, |heap| heap.tag.get() as u32)
}

impl Arena {
    pub fn at(index: usize) -> Option<Arena> {
        match index {
            0 => Some(Arena::Main),
            // The index after the last is the older way to say all.
            _ if index == ALL || index == count() => Some(Arena::All),
            _ => created(index).map(Arena::Created),
        }
    }

    pub fn of(call: &Call) -> Result<Arena, c_int> {
        Arena::at(call.index).ok_or(EFAULT)
    }

    /// Free pages belong to no arena, and count as the first one's.
    pub fn bytes(self) -> Bytes {
        match self {
            Arena::All => bytes(),
            Arena::Created(heap) => {
                let figures = heap.figures();
                Bytes { allocated: figures.bytes, active: figures.in_runs, ..Bytes::default() }
            }
            Arena::Main => all_created().map(Heap::figures).fold(bytes(), |left, figures| Bytes {
                allocated: left.allocated.saturating_sub(figures.bytes),
                active: left.active.saturating_sub(figures.in_runs),
                ..left
            }),
        }
    }

    /// The bytes in blocks that have pages to themselves.
    pub fn large(self) -> usize {
        let in_wholes = |heap: &Heap| heap.figures().in_wholes;
        let in_all =
            || Snapshot::take().tiers().nth(Tier::Page as usize).map_or(0, |row| row.1.bytes);
        let large = match self {
            Arena::All => in_all(),
            Arena::Created(heap) => in_wholes(heap),
            Arena::Main => in_all().saturating_sub(all_created().map(in_wholes).sum()),
        };
        large.min(self.bytes().allocated)
    }

    pub fn small(self) -> usize {
        self.bytes().allocated.saturating_sub(self.large())
    }
}

/// A new arena, under the lowest index that is free.
pub fn create() -> Result<&'static Heap, c_int> {
    let take =
        |&index: &usize| ARENA_HEAPS[index].compare_exchange(0, TAKEN, Relaxed, Relaxed).is_ok();
    let index = (1..MOST)
        .filter(|&index| ARENA_HEAPS[index].load(Relaxed) == 0)
        .find(take)
        .ok_or(EAGAIN)?;
    let mut name = *b"arena 0000";
    for (digit, place) in name.iter_mut().rev().zip([1, 10, 100, 1000]) {
        *digit += (index / place % 10) as u8;
    }
    let heap = heaps::create(&name, None).inspect(|heap| heap.tag.set(index));
    LAST.fetch_max(index, Relaxed);
    ARENA_HEAPS[index].store(heap.map_or(0, |heap| heap as *const Heap as usize), Release);
    heap.or(Err(EAGAIN))
}

fn emptied(call: &Call) -> Result<&'static Heap, c_int> {
    call.act(|| ())?;
    let heap = created(call.index).ok_or(EFAULT)?;
    // SAFETY: the C contract.
    if unsafe { heaps::reset(heap) } { Ok(heap) } else { Err(EAGAIN) }
}

pub fn reset(call: &Call) -> Answer {
    emptied(call).map(drop)
}

pub fn destroy(call: &Call) -> Answer {
    let heap = emptied(call)?;
    heap.end_supply();
    ARENA_HEAPS[call.index].store(0, Release);
    // SAFETY: the C contract.
    unsafe { heaps::destroy(heap) };
    Ok(())
}

fn return_pages(arena: Arena) {
    match arena {
        Arena::Created(heap) => heap::trim_heap(heap),
        Arena::Main | Arena::All => _ = malloc_trim(0),
    }
}

pub fn purge(call: &Call) -> Answer {
    let arena = Arena::of(call)?;
    call.act(|| return_pages(arena))
}

/// A created arena has the process's time until it is given its own.
pub fn decay_time(call: &Call) -> Answer {
    let wanted = match call.given::<isize>()? {
        Some(..-1) => return Err(EFAULT),
        wanted => wanted.map(|ms| u64::try_from(ms).map_or(PurgeDelay::Never, PurgeDelay::After)),
    };
    let (arena, heap) = (Arena::of(call)?, created(call.index));
    let own = heap.map(Heap::delay).filter(|&delay| delay != PurgeDelay::Auto);
    call.give(match own.unwrap_or_else(reclaim::purge_delay) {
        PurgeDelay::Auto => RECLAIMER.terms().holding_ms as isize,
        PurgeDelay::After(ms) => ms as isize,
        PurgeDelay::Never => -1,
    })?;
    let Some(delay) = wanted else { return Ok(()) };
    match heap {
        Some(heap) => heap.set_delay(delay),
        None => heap::inside(|me| reclaim::set_purge_delay(me, delay)).ok_or(EAGAIN)?,
    }
    if delay == PurgeDelay::After(0) {
        return_pages(arena);
    }
    Ok(())
}

pub fn of_block(call: &Call) -> Answer {
    let block = call.given::<Block>()?.filter(|block| !block.is_null()).ok_or(EINVAL)?;
    call.give(index_of(heaps::heap_of(block)))
}

pub fn of_thread(call: &Call) -> Answer {
    let wanted = call.given::<u32>()?;
    call.give(index_of(entry::chosen_heap()))?;
    let heap = match wanted {
        None => return Ok(()),
        Some(0) => None,
        Some(index) => Some(created(index as usize).ok_or(EFAULT)?),
    };
    if entry::choose_heap(heap) { Ok(()) } else { Err(EAGAIN) }
}
