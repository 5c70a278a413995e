//! jemalloc's `mallctl`, for the names that programs ask about. Any other gives `ENOENT`, which
//! sends a program down the path that it takes without jemalloc: folly looks for
//! `thread.allocatedp`, and RocksDB for an arena's `extent_hooks`.

use super::info::{mallinfo2, malloc_trim};
use crate::heap;
use crate::inspect::totals;
use crate::os::keeping_errno;
use crate::os::sys::page_size;
use crate::page::{self, meta};
use crate::reclaim::{self, RECLAIMER, background};
use crate::settings::PurgeDelay;
use crate::settings::modes::{self, LIBC};
use core::ffi::{CStr, c_char, c_int, c_void};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libc::{EAGAIN, EINVAL, ENOENT, EPERM};

/// The index that stands for all arenas.
const ALL_ARENAS: usize = 4096;
const DEPTH: usize = 4;

/// Where a call wants the old value, and its new one.
struct Call {
    old: *mut c_void,
    old_len: *mut usize,
    new: *const c_void,
    new_len: usize,
}

type Answer = Result<(), c_int>;
type Handler = fn(&Call) -> Answer;

impl Call {
    /// Gives `value` as the old one. A buffer of another size gets what fits, and an error.
    fn give<T>(&self, value: T) -> Answer {
        // SAFETY: the C contract: `old` has room for `*old_len` bytes.
        unsafe {
            let Some(len) = self.old_len.as_mut().filter(|_| !self.old.is_null()) else {
                return Ok(());
            };
            let wanted = core::mem::replace(len, (*len).min(size_of::<T>()));
            self.old.copy_from_nonoverlapping((&raw const value).cast(), *len);
            if wanted == size_of::<T>() { Ok(()) } else { Err(EINVAL) }
        }
    }

    /// The new value, an integer, if there is one.
    fn given<T>(&self) -> Result<Option<T>, c_int> {
        match (self.new.is_null(), self.new_len == size_of::<T>()) {
            (true, _) => Ok(None),
            // SAFETY: the C contract: `new` has `new_len` bytes.
            (false, true) => Ok(Some(unsafe { self.new.cast::<T>().read_unaligned() })),
            (false, false) => Err(EINVAL),
        }
    }

    fn read_only<T>(&self, value: T) -> Answer {
        if self.new.is_null() && self.new_len == 0 { self.give(value) } else { Err(EPERM) }
    }

    fn act<T>(&self, action: impl FnOnce() -> T) -> Answer {
        if !self.old.is_null() || !self.new.is_null() {
            return Err(EPERM);
        }
        action();
        Ok(())
    }
}

/// The heap's bytes, in jemalloc's terms.
struct Bytes {
    allocated: usize,
    active: usize,
    dirty: usize,
    metadata: usize,
    retained: usize,
}

fn bytes() -> Bytes {
    if modes::any(LIBC) {
        let info = mallinfo2();
        let allocated = info.uordblks + info.hblkhd;
        return Bytes {
            allocated,
            active: allocated.next_multiple_of(page_size()),
            dirty: info.fordblks,
            metadata: 0,
            retained: 0,
        };
    }
    let (totals, dirty) = (totals::read().0, page::usage().dirty);
    let active =
        totals.resident.saturating_sub(dirty).max(totals.allocated).next_multiple_of(page_size());
    let retained = totals.mapped.saturating_sub(active + dirty);
    Bytes {
        allocated: totals.allocated,
        active,
        dirty,
        metadata: meta::MAPPED.load(Relaxed),
        retained,
    }
}

fn resident() -> usize {
    let Bytes { active, dirty, .. } = bytes();
    active + dirty
}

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
static NAMES: [(&str, Handler); 28] = [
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

/// The number that stands for the first `depth + 1` words of `name` in a MIB: that of the first
/// entry with them.
fn word_number(name: &str, depth: usize) -> usize {
    let start = |name| str::split(name, '.').take(depth + 1);
    NAMES.iter().position(|other| start(other.0).eq(start(name))).unwrap_or(0)
}

fn is_arena(index: usize) -> bool {
    // The index after the last is the older way to say all.
    index <= 1 || index == ALL_ARENAS
}

/// The MIB of a name, or of the first words of one, and its length.
fn translate(name: &[u8]) -> Option<([usize; DEPTH], usize)> {
    let words = || name.split(|&c| c == b'.');
    NAMES.iter().find_map(|(known, _)| {
        let (mut mib, mut known_words) = ([0; DEPTH], known.split('.'));
        for (depth, word) in words().enumerate() {
            *mib.get_mut(depth)? = match known_words.next()? {
                "#" => str::from_utf8(word).ok()?.parse().ok().filter(|&index| is_arena(index))?,
                known_word => (known_word.as_bytes() == word).then(|| word_number(known, depth))?,
            };
        }
        Some((mib, words().count()))
    })
}

pub unsafe fn mallctlnametomib(name: *const c_char, mib: *mut usize, len: *mut usize) -> c_int {
    // SAFETY: the C contract: `mib` has room for `*len` numbers.
    unsafe {
        let Some((numbers, depth)) =
            name.as_ref().and_then(|name| translate(CStr::from_ptr(name).to_bytes()))
        else {
            return ENOENT;
        };
        *len = depth.min(*len);
        mib.copy_from_nonoverlapping(numbers.as_ptr(), *len);
    }
    0
}

pub unsafe fn mallctlbymib(
    mib: *const usize,
    len: usize,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    let is_it = |name: &str| {
        let mut words = name.split('.').enumerate();
        name.split('.').count() == len
            && words.all(|(depth, word)| {
                // SAFETY: the C contract: `mib` has `len` numbers.
                let number = unsafe { *mib.add(depth) };
                if word == "#" { is_arena(number) } else { number == word_number(name, depth) }
            })
    };
    let Some((_, answer)) = NAMES.iter().find(|entry| is_it(entry.0)) else { return ENOENT };
    if !heap::started() {
        return EAGAIN;
    }
    answer(&Call { old, old_len, new, new_len }).err().unwrap_or(0)
}

pub unsafe fn mallctl(
    name: *const c_char,
    old: *mut c_void,
    old_len: *mut usize,
    new: *mut c_void,
    new_len: usize,
) -> c_int {
    let (mut mib, mut len) = ([0; DEPTH], DEPTH);
    // SAFETY: the C contract.
    unsafe {
        match mallctlnametomib(name, mib.as_mut_ptr(), &mut len) {
            0 => mallctlbymib(mib.as_ptr(), len, old, old_len, new, new_len),
            error => error,
        }
    }
}
