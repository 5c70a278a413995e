//! The names, and what answers each.

use super::call::{Answer, Call, Handler};
use crate::c::bytes::{bytes, resident};
use crate::c::info::malloc_trim;
use crate::heap;
use crate::os::keeping_errno;
use crate::os::sys::page_size;
use crate::reclaim::{self, RECLAIMER, background};
use crate::settings::PurgeDelay;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libc::{EAGAIN, ENOENT};

fn epoch(call: &Call) -> Answer {
    // Our figures are always fresh. Relaxed: it guards no data.
    static EPOCH: AtomicU64 = AtomicU64::new(1);
    let step = u64::from(call.given::<u64>()?.is_some());
    call.give(EPOCH.fetch_add(step, Relaxed) + step)
}

fn background_thread(call: &Call) -> Answer {
    let wanted = call.given::<u8>()?;
    call.give(background::is_running())?;
    match wanted {
        Some(0) => background::stop(),
        Some(_) if !keeping_errno(background::start) => return Err(EAGAIN),
        _ => {}
    }
    Ok(())
}

fn decay_time(call: &Call) -> Answer {
    let wanted = match call.given::<isize>()? {
        Some(..-1) => return Err(libc::EFAULT),
        wanted => wanted.map(|ms| u64::try_from(ms).map_or(PurgeDelay::Never, PurgeDelay::After)),
    };
    call.give(match reclaim::purge_delay() {
        PurgeDelay::Auto => RECLAIMER.terms().holding_ms as isize,
        PurgeDelay::After(ms) => ms as isize,
        PurgeDelay::Never => -1,
    })?;
    let Some(delay) = wanted else { return Ok(()) };
    heap::inside(|thread| reclaim::set_purge_delay(thread, delay)).ok_or(EAGAIN)?;
    if delay == PurgeDelay::After(0) {
        malloc_trim(0);
    }
    Ok(())
}

/// Returned pages are gone at once here, which is what a time of 0 means for this second stage.
fn muzzy_time(call: &Call) -> Answer {
    call.given::<isize>().and_then(|_| call.give(0isize))
}

/// Redis from 7.4 on exits if it cannot have an arena and a cache for Lua. It gets the ones that
/// there are. Hooks for the arena's memory are refused, since we would not call them.
fn create(call: &Call) -> Answer {
    if call.new.is_null() { call.give(0u32) } else { Err(ENOENT) }
}

fn flush_cache() {
    heap::inside(|thread| thread.flush());
}

/// `#` is the index of an arena.
pub static NAMES: [(&str, Handler); 28] = [
    // MariaDB prints this without looking at the result, and TokuDB wants 2.3 or more.
    ("version", |call| {
        call.read_only(concat!("5.3.0-0-slubmalloc-", env!("CARGO_PKG_VERSION"), "\0").as_ptr())
    }),
    ("epoch", epoch),
    ("background_thread", background_thread),
    ("stats.allocated", |call| call.read_only(bytes().allocated)),
    ("stats.active", |call| call.read_only(bytes().active)),
    ("stats.metadata", |call| call.read_only(bytes().metadata)),
    ("stats.resident", |call| call.read_only(resident())),
    ("stats.mapped", |call| call.read_only(resident())),
    ("stats.retained", |call| call.read_only(bytes().retained)),
    ("stats.arenas.#.pactive", |call| call.read_only(bytes().active / page_size())),
    ("stats.arenas.#.pdirty", |call| call.read_only(bytes().dirty / page_size())),
    ("stats.arenas.#.pmuzzy", |call| call.read_only(0usize)),
    ("thread.tcache.flush", |call| call.act(flush_cache)),
    ("thread.idle", |call| call.act(flush_cache)),
    ("arena.#.purge", |call| call.act(|| malloc_trim(0))),
    ("arena.#.decay", |call| call.act(|| heap::inside(reclaim::catch_up))),
    ("arena.#.dirty_decay_ms", decay_time),
    ("arena.#.muzzy_decay_ms", muzzy_time),
    ("arenas.dirty_decay_ms", decay_time),
    ("arenas.muzzy_decay_ms", muzzy_time),
    ("arenas.narenas", |call| call.read_only(1u32)),
    ("arenas.page", |call| call.read_only(page_size())),
    ("arenas.quantum", |call| call.read_only(crate::block::UNIT)),
    // Redis asserts that it can read this, and then asks about each bin.
    ("arenas.nbins", |call| call.read_only(0u32)),
    ("arenas.create", create),
    ("tcache.create", create),
    ("tcache.flush", |call| call.given::<u32>().map(|_| flush_cache())),
    ("tcache.destroy", |call| call.given::<u32>().map(drop)),
];
