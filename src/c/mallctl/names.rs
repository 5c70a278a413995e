//! The names, and what answers each.

use super::arenas::{self, Arena};
use super::call::{Answer, Call, Handler};
use super::hooks;
use crate::c::bytes::{Bytes, bytes};
use crate::control::sampling;
use crate::inspect::profile_file;
use crate::os::file::File;
use crate::os::keeping_errno;
use crate::os::output::{Pattern, Series};
use crate::os::sys::page_size;
use crate::os::text::Writer;
use crate::reclaim::{self, background};
use crate::settings::LIVE;
use crate::{entry, heap};
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libc::{EAGAIN, EFAULT, ENOENT, O_CREAT, O_TRUNC, O_WRONLY};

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

/// Returned pages are gone at once here, which is what a time of 0 means for this second stage.
fn muzzy_time(call: &Call) -> Answer {
    call.given::<isize>().and_then(|_| call.give(0isize))
}

/// One of the calling thread's counts of bytes, or its address. It starts at the first
/// such call.
fn count(call: &Call, is_freed: bool, by_address: bool) -> Answer {
    let counts = &entry::count_bytes().ok_or(EAGAIN)?.choices;
    let count = if is_freed { &counts.freed } else { &counts.allocated };
    if by_address { call.read_only(&raw const *count) } else { call.read_only(count.get()) }
}

fn figure(call: &Call, pick: fn(Bytes) -> usize) -> Answer {
    call.read_only(pick(Arena::of(call)?.bytes()))
}

/// No arena has bins. Redis asserts that it can turn their names into MIBs all the same.
fn no_bin(_: &Call) -> Answer {
    Err(ENOENT)
}

fn sampling_is_active(call: &Call) -> Answer {
    let wanted = call.given::<u8>()?;
    call.give(sampling::is_on())?;
    let is_done =
        wanted.is_none_or(|on| keeping_errno(|| sampling::wish(sampling::STANDING, on != 0)));
    if is_done { Ok(()) } else { Err(ENOENT) }
}

/// Without a name, the profile goes where the setting says, or else to the working directory.
fn dump_profile(call: &Call) -> Answer {
    static DUMPS: Series = Series::new();
    const USUAL: Pattern = Pattern { directory: &[], name: b"heap.%p.%n.prof" };
    let name = call.given::<*const c_char>()?.filter(|name| !name.is_null());
    let Some(name) = name else {
        let path = LIVE.profile_path().unwrap_or(USUAL);
        let is_written =
            path.write(O_WRONLY | O_TRUNC, &DUMPS, &mut |_, out| profile_file::write_own(out));
        return if is_written { Ok(()) } else { Err(EFAULT) };
    };
    // SAFETY: the C contract.
    let file = File::open(unsafe { CStr::from_ptr(name) }, O_WRONLY | O_CREAT | O_TRUNC)
        .or(Err(EFAULT))?;
    let mut out = Writer::new(file.0);
    profile_file::write_own(&mut out);
    out.flush().or(Err(EFAULT))
}

fn flush_cache() {
    heap::inside(|thread| thread.flush());
}

/// `#` is the index of an arena, and `*` any number.
pub static NAMES: &[(&str, Handler)] = &[
    // MariaDB prints this without looking at the result, and TokuDB wants 2.3 or more.
    ("version", |call| {
        call.read_only(concat!("5.3.0-0-slubmalloc-", env!("CARGO_PKG_VERSION"), "\0").as_ptr())
    }),
    ("epoch", epoch),
    ("background_thread", background_thread),
    ("stats.allocated", |call| call.read_only(bytes().allocated)),
    ("stats.active", |call| call.read_only(bytes().active)),
    ("stats.metadata", |call| call.read_only(bytes().metadata)),
    ("stats.resident", |call| call.read_only(bytes().resident())),
    ("stats.mapped", |call| call.read_only(bytes().resident())),
    ("stats.retained", |call| call.read_only(bytes().retained)),
    ("stats.arenas.#.small.allocated", |call| call.read_only(Arena::of(call)?.small())),
    ("stats.arenas.#.large.allocated", |call| call.read_only(Arena::of(call)?.large())),
    ("stats.arenas.#.resident", |call| figure(call, Bytes::resident)),
    ("stats.arenas.#.mapped", |call| figure(call, Bytes::resident)),
    ("stats.arenas.#.retained", |call| figure(call, |bytes| bytes.retained)),
    ("stats.arenas.#.pactive", |call| figure(call, |bytes| bytes.active / page_size())),
    ("stats.arenas.#.pdirty", |call| figure(call, |bytes| bytes.dirty / page_size())),
    ("stats.arenas.#.pmuzzy", |call| call.read_only(0usize)),
    ("stats.arenas.#.bins.*.curregs", no_bin),
    ("stats.arenas.#.bins.*.curslabs", no_bin),
    ("stats.arenas.#.bins.*.nonfull_slabs", no_bin),
    ("thread.allocated", |call| count(call, false, false)),
    ("thread.allocatedp", |call| count(call, false, true)),
    ("thread.deallocated", |call| count(call, true, false)),
    ("thread.deallocatedp", |call| count(call, true, true)),
    ("thread.arena", arenas::of_thread),
    ("thread.tcache.flush", |call| call.act(flush_cache)),
    ("thread.idle", |call| call.act(flush_cache)),
    ("arena.*.initialized", |call| {
        call.read_only(call.index == 0 || arenas::created(call.index).is_some())
    }),
    ("arena.#.purge", arenas::purge),
    ("arena.#.decay", |call| call.act(|| heap::inside(reclaim::catch_up))),
    ("arena.#.reset", arenas::reset),
    ("arena.#.destroy", arenas::destroy),
    ("arena.#.extent_hooks", hooks::of_arena),
    ("arena.#.dirty_decay_ms", arenas::decay_time),
    ("arena.#.muzzy_decay_ms", muzzy_time),
    ("arenas.dirty_decay_ms", arenas::decay_time),
    ("arenas.muzzy_decay_ms", muzzy_time),
    ("arenas.narenas", |call| call.read_only(arenas::count() as u32)),
    ("arenas.page", |call| call.read_only(page_size())),
    ("arenas.quantum", |call| call.read_only(crate::block::UNIT)),
    ("arenas.nbins", |call| call.read_only(0u32)),
    ("arenas.bin.*.size", no_bin),
    ("arenas.bin.*.nregs", no_bin),
    ("arenas.create", hooks::create_arena),
    ("arenas.lookup", arenas::of_block),
    ("prof.active", sampling_is_active),
    ("prof.dump", dump_profile),
    ("opt.narenas", |call| call.read_only(1u32)),
    // Every cache is the calling thread's own.
    ("tcache.create", |call| call.read_only(0u32)),
    ("tcache.flush", |call| call.given::<u32>().map(|_| flush_cache())),
    ("tcache.destroy", |call| call.given::<u32>().map(drop)),
];
