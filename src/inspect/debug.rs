//! slub_debug's checks, as a wrapper around any tier.

use super::fault::{self, Owner};
use super::stack::Site;
use super::tag::{self, RED_ZONE, State, Tag};
use super::{profile, quarantine};
use crate::heap::{self, Want, settings};
use crate::os::{align_up, output};
use crate::page::{self, Kind, MAX_REQUEST};

// The kernel's values.
const RED: u8 = 0xcc;
const POISON_FREE: u8 = 0x6b;
const POISON_NEW: u8 = 0x5a;
/// New blocks are poisoned up to here, so that large untouched ones stay untouched.
const NEW_POISON_MAX: usize = 4096;
/// Likewise for freed ones.
const FREE_POISON_MAX: usize = 16 << 20;

/// # Safety
/// The caller holds the bytes.
#[inline]
unsafe fn fill(start: usize, len: usize, byte: u8) {
    // SAFETY: the caller's promise.
    unsafe { (start as *mut u8).write_bytes(byte, len) }
}

/// The address of the first byte that is not `byte`.
///
/// # Safety
/// As for [`fill`].
#[inline]
unsafe fn changed(start: usize, len: usize, byte: u8) -> Option<usize> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { core::slice::from_raw_parts(start as *const u8, len) };
    let (words, rest) = bytes.as_chunks::<16>();
    if words.iter().all(|word| *word == [byte; 16]) && rest.iter().all(|&b| b == byte) {
        return None;
    }
    bytes.iter().position(|&b| b != byte).map(|offset| start + offset)
}

fn site_if(wanted: bool) -> Option<&'static Site> {
    wanted.then(Site::here)
}

fn address_of(site: Option<&Site>) -> usize {
    site.map_or(0, |site| site as *const Site as usize)
}

fn trace(call: &str, block: usize, tag: &Tag) {
    let (size, owner) = (tag.size(), Owner(tag.cache));
    output::report(|out| writeln!(out, "slubmalloc: trace: {call} {block:#x} {size} {owner}"));
}

/// A checked block, for the object cache numbered `cache` or for `malloc` if that is zero.
pub fn alloc(want: Want, cache: u32) -> Option<usize> {
    let (checks, size) = (settings().debug, Some(want.size).filter(|&size| size <= MAX_REQUEST)?);
    let site = site_if(checks.users || settings().leaks);
    let tag = Tag::new(size, want.align, cache, address_of(site));
    let whole = Want { size: tag.lead().checked_add(align_up(size + RED_ZONE, 16))?, ..want };
    let get =
        || if settings().profile.is_some() { profile::alloc(whole) } else { heap::alloc(whole) };
    let block = get().or_else(|| {
        flush();
        get()
    })? + tag.lead();
    // SAFETY: all of this is within the new block.
    unsafe {
        tag.write(block, State::Live);
        fill(block - RED_ZONE, RED_ZONE, RED);
        fill(block + size, RED_ZONE, RED);
        if checks.poison && !want.zero {
            fill(block, size.min(NEW_POISON_MAX), POISON_NEW);
        }
    }
    site.inspect(|site| site.live.add(1, size));
    if checks.trace {
        trace("alloc", block, &tag);
    }
    Some(block)
}

/// Whether `block` is one that [`alloc`] cannot have made: libc's, or one that a signal handler got
/// while the settings were being read.
#[inline]
pub fn is_unchecked(block: usize) -> bool {
    let reserve = |run: &page::Run| matches!(run.kind(), Kind::ReserveChunk | Kind::ReserveBlock);
    match page::lookup(block) {
        Some(run) => reserve(run) && Tag::around(block).is_none(),
        None => !page::owns(block),
    }
}

fn check_red_zones(block: usize, tag: Tag, state: State) {
    if !settings().debug.red_zones {
        return;
    }
    for (start, what) in
        [(block - RED_ZONE, "write before the start"), (block + tag.size(), "write past the end")]
    {
        // SAFETY: the tag is intact, so these are its block's red zones.
        if let Some(address) = unsafe { changed(start, RED_ZONE, RED) } {
            fault::abort(
                format_args!("red zone overwritten ({what})"),
                address,
                Some((block, tag, state)),
            );
        }
    }
}

/// The tag of a live block. Anything else is reported; `freed` says what it is to pass a freed one.
#[inline]
fn live(block: usize, freed: &str) -> Tag {
    match Tag::read(block) {
        Some((tag, State::Live)) => tag,
        Some((tag, state)) => {
            fault::abort(format_args!("{freed}"), block, Some((block, tag, state)))
        }
        None => match Tag::around(block) {
            None => fault::abort(
                format_args!("invalid pointer, double free or overwritten header"),
                block,
                None,
            ),
            within => fault::abort(format_args!("interior pointer"), block, within),
        },
    }
}

/// The size that was asked for.
pub fn size(block: usize) -> usize {
    live(block, "use after free").size()
}

/// Checks that `block` may be freed to `cache`, as `size` bytes if that is given.
pub fn check_free(block: usize, cache: u32, size: Option<usize>) -> Tag {
    let tag = live(block, "double free");
    let within = Some((block, tag, State::Live));
    if settings().debug.frees && tag.cache != cache {
        fault::abort(format_args!("wrong cache (freed to {})", Owner(cache)), block, within);
    }
    if let Some(size) = size.filter(|&size| settings().debug.frees && size != tag.size()) {
        fault::abort(format_args!("wrong size (freed as {size} bytes)"), block, within);
    }
    check_red_zones(block, tag, State::Live);
    tag
}

/// Frees a block.
///
/// # Safety
/// The caller gives up `block`, and has `tag` from [`check_free`].
pub unsafe fn free(block: usize, mut tag: Tag) {
    let checks = settings().debug;
    if checks.trace {
        trace("free", block, &tag);
    }
    // SAFETY: the seal covers the site's address, and the caller gives up the bytes.
    unsafe {
        (tag.allocated_by as *const Site).as_ref().inspect(|site| site.live.sub(1, tag.size()));
        tag.freed_by = address_of(site_if(checks.users));
        tag.write(block, State::Quarantined);
        if checks.poison {
            fill(block, tag.size().min(FREE_POISON_MAX), POISON_FREE);
        }
    }
    let leaving = if checks.poison || checks.frees {
        quarantine::exchange(block, tag.size())
    } else {
        Some(block)
    };
    leaving.into_iter().for_each(release);
}

/// Checks a block that leaves the quarantine, and gives it to the heap.
fn release(block: usize) {
    let Some((tag, state @ State::Quarantined)) = Tag::read(block) else {
        fault::abort(format_args!("header of a freed block overwritten"), block - tag::LEAD, None)
    };
    let poisoned = if settings().debug.poison { tag.size().min(FREE_POISON_MAX) } else { 0 };
    // SAFETY: the block is ours, and the tag is intact.
    unsafe {
        if let Some(address) = changed(block, poisoned, POISON_FREE) {
            fault::abort(
                format_args!("poison overwritten (write after free)"),
                address,
                Some((block, tag, state)),
            );
        }
        check_red_zones(block, tag, state);
        tag.write(block, State::Released);
        let whole = block - tag.lead();
        if let Some(run) = heap::run_of(whole) {
            profile::forget(run);
            heap::free(run, whole);
        }
    }
}

/// Checks and releases all that is in the quarantine.
pub fn flush() {
    quarantine::drain().for_each(release);
}
