//! slub_debug's checks, as a wrapper around any tier.

use super::fault::{self, Block};
use super::stack::{DEPTH, Site};
use super::tag::{self, RED_ZONE, State, Tag};
pub use super::tag::{Family, Source};
use super::{directory, profile, quarantine};
use crate::block::UNIT;
use crate::heap::{self, Request, foreign};
use crate::os::view::Own;
use crate::os::{align_up, output, signal_fence};
use crate::page::{self, Kind, MAX_REQUEST, STEP};
use crate::separate::Heap;
use crate::settings::modes::{self, PROFILED};
use crate::settings::settings;
use core::ops::Range;

/// Stacks are taken on every call, so they are kept this short unless they are to tell leaks apart.
const SHORT_DEPTH: usize = 12;

/// What a call that frees says about its block.
#[derive(Clone, Copy)]
pub struct Release {
    pub family: Family,
    pub size: Option<usize>,
}

impl Release {
    pub const FREE: Release = Release { family: Family::Malloc, size: None };

    /// A `size` of `usize::MAX` is none.
    #[inline(always)]
    pub fn new(family: Family, size: usize) -> Release {
        Release { family, size: Some(size).filter(|&size| size != usize::MAX) }
    }
}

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

/// What `value` was read from, if it is a pointer made of poison, or close to one.
pub fn poison_in(value: usize) -> Option<&'static str> {
    let is_near = |byte: u8| value.abs_diff(usize::from_ne_bytes([byte; 8])) < 1 << 20;
    [(POISON_FREE, "freed memory"), (POISON_NEW, "memory that was never written")]
        .into_iter()
        .find(|poison| is_near(poison.0))
        .map(|poison| poison.1)
}

fn trace(call: &str, block: usize, tag: &Tag) {
    let (size, source) = (tag.size(), tag.source);
    output::report(|out| writeln!(out, "slubmalloc: trace: {call} {block:#x} {size} {source}"));
}

/// A checked block.
pub fn alloc(request: Request, source: Source) -> Option<usize> {
    let (checks, size) =
        (settings().debug, Some(request.size).filter(|&size| size <= MAX_REQUEST)?);
    let leaks = settings().leaks;
    let site = (checks.users || leaks).then(|| Site::here(if leaks { DEPTH } else { SHORT_DEPTH }));
    let tag = Tag::new(size, request.align(), source, site.map_or(0, Site::address));
    let whole = request.resized(tag.lead().checked_add(align_up(size + RED_ZONE, 16))?);
    let get = || if modes::any(PROFILED) { profile::alloc(whole) } else { heap::alloc(whole) };
    let block = get().or_else(|| {
        flush();
        get()
    })? + tag.lead();
    // SAFETY: all of this is within the new block.
    unsafe {
        fill(block - RED_ZONE, RED_ZONE, RED);
        fill(block + size, RED_ZONE, RED);
        // `check_all` may come at any time.
        signal_fence();
        tag.write(block, State::Live);
        if checks.poison && !request.is_zeroed() {
            fill(block, size.min(NEW_POISON_MAX), POISON_NEW);
        }
    }
    site.filter(|_| leaks).inspect(|site| site.live.add(1, size));
    if checks.trace {
        trace("alloc", block, &tag);
    }
    Some(block)
}

/// Notes that a live block is of `family` after all.
pub fn set_family(block: usize, family: Family) {
    if let Some((mut tag, State::Live)) = Tag::read(block) {
        tag.source = family.into();
        // SAFETY: the tag is intact, and the caller has just been given the block.
        unsafe { tag.write(block, State::Live) };
    }
}

/// Whether it is for debugging to judge `block`: all but libc's, the skewed ones, and those that a signal handler
/// got while the settings were being read.
#[inline]
pub fn is_checked(block: usize) -> bool {
    let reserve = |run: &page::Run| matches!(run.kind(), Kind::ReserveChunk | Kind::ReserveBlock);
    match page::lookup(block) {
        Some(run) if Heap::is_skewed(run) => false,
        Some(run) => !reserve(run) || Tag::around(block).is_some(),
        None => page::owns(block) || !foreign::is_valid(block),
    }
}

/// The first byte in or around a block that has changed and should not have, and what that means.
#[inline]
fn damage(block: usize, tag: Tag, state: State) -> Option<(usize, &'static str)> {
    let checks = settings().debug;
    let poisoned = if checks.poison && state == State::Quarantined {
        tag.size().min(FREE_POISON_MAX)
    } else {
        0
    };
    // SAFETY: the tag is intact, so these are its block's bytes and red zones.
    unsafe {
        if let Some(address) = changed(block, poisoned, POISON_FREE) {
            return Some((address, "poison overwritten (write after free)"));
        }
        let zones = [
            (block - RED_ZONE, "red zone overwritten (write before the start)"),
            (block + tag.size(), "red zone overwritten (write past the end)"),
        ];
        zones
            .into_iter()
            .filter(|_| checks.red_zones)
            .find_map(|(start, what)| Some((changed(start, RED_ZONE, RED)?, what)))
    }
}

#[inline]
fn check_contents(block: usize, tag: Tag, state: State) {
    if let Some((address, what)) = damage(block, tag, state) {
        fault::abort(format_args!("{what}"), address, Some(Block::tagged(block, tag, state)));
    }
}

/// Checks every block, freed or not, by looking for tags in all the runs. For the end of the
/// process.
pub fn check_all() {
    let check = |block: usize| {
        // SAFETY: the caller has found the tag's bytes in a run.
        let (tag, state) =
            unsafe { Tag::read_mapped(block) }.filter(|found| found.1 != State::Released)?;
        let is_there = tag::is_ours(block + tag.size() + RED_ZONE - 1);
        // Another thread may have freed the block meanwhile.
        let is_same = || {
            Tag::read(block)
                .is_some_and(|(now, now_state)| now_state == state && now.size() == tag.size())
        };
        if let Some((address, what)) =
            is_there.then(|| damage(block, tag, state)).flatten().filter(|_| is_same())
        {
            fault::abort_from(
                None,
                format_args!("{what}"),
                address,
                Some(Block::tagged(block, tag, state)),
            );
        }
        Some(())
    };
    page::for_each_owned(&Own, directory::own().page_map.address(), &mut |stretch| {
        for run in stretch
            .step_by(STEP)
            .filter_map(|page| page::lookup(page).filter(|run| run.start() == page))
        {
            let mut blocks = (run.start() + tag::LEAD
                ..run.end().min(run.start().saturating_add(64 << 20)))
                .step_by(UNIT);
            match run.kind() {
                Kind::Free => {}
                Kind::Block | Kind::HeapBlock => _ = blocks.find_map(check),
                _ => blocks.for_each(|block| _ = check(block)),
            }
        }
    });
}

/// The tag of a live block. Anything else is reported; `freed` says what it is to pass a freed one.
#[inline]
fn live(block: usize, freed: &str) -> Tag {
    let (what, within) = match Tag::read(block) {
        Some((tag, State::Live)) => return tag,
        Some((tag, state)) => (freed, Some((block, tag, state))),
        None if !tag::is_ours(block) => {
            if let Some(memory) = poison_in(block) {
                fault::abort(
                    format_args!("invalid pointer (poison, read from {memory})"),
                    block,
                    None,
                );
            }
            (
                "invalid pointer (not from the heap: on a stack, static, or another allocator's)",
                None,
            )
        }
        None => Tag::around(block)
            .map_or(("invalid pointer, double free or overwritten header", None), |within| {
                ("interior pointer", Some(within))
            }),
    };
    fault::abort(
        format_args!("{what}"),
        block,
        within.map(|(block, tag, state)| Block::tagged(block, tag, state)),
    )
}

/// Where the heap's block around `block` starts, if that is a checked one. The map may lead to a run
/// from there alone.
pub fn start_around(block: usize) -> Option<usize> {
    Tag::read(block).map(|(tag, _)| block - tag.lead())
}

/// The live block in `whole`, a block of the heap, with its tag.
fn tagged_within(whole: Range<usize>) -> Option<(usize, Tag)> {
    let leads = core::iter::once(tag::LEAD).chain((6..48).map(|log| 1 << log));
    let tagged = |lead: usize| {
        let (tag, state) = Tag::read(whole.start + lead)?;
        (state == State::Live && tag.lead() == lead).then_some((whole.start + lead, tag))
    };
    leads.take_while(|&lead| lead < whole.len()).find_map(tagged)
}

/// The same with its size.
pub fn live_within(whole: Range<usize>) -> Option<(usize, usize)> {
    tagged_within(whole).map(|(block, tag)| (block, tag.size()))
}

/// Checks any live block in `whole`, and counts it as freed.
///
/// # Safety
/// The caller gives up that block, and frees `whole` itself.
pub unsafe fn forget_within(whole: Range<usize>) {
    if let Some((block, tag)) = tagged_within(whole) {
        check_contents(block, tag, State::Live);
        count_as_freed(&tag);
        // SAFETY: the caller's promise.
        unsafe { tag.write(block, State::Released) };
    }
}

fn count_as_freed(tag: &Tag) {
    if settings().leaks
        // SAFETY: the seal covers the site's address.
        && let Some(site) = unsafe { (tag.allocated_by as *const Site).as_ref() }
    {
        site.live.sub(1, tag.size());
    }
}

/// The size that was asked for.
pub fn size(block: usize) -> usize {
    live(block, "use after free").size()
}

/// Checks that `block` may be freed as `release` says.
#[inline]
pub fn check_free(block: usize, release: Release) -> Tag {
    check_free_to(block, release.family.into(), release.size)
}

/// Checks that `block` may be freed to `source`, as `size` bytes if that is given.
pub fn check_free_to(block: usize, source: Source, size: Option<usize>) -> Tag {
    let tag = live(block, "double free");
    let abort = |what: core::fmt::Arguments| {
        fault::abort(what, block, Some(Block::tagged(block, tag, State::Live)))
    };
    let differs = settings().debug.frees && tag.source != source;
    if differs && (tag.source.is_cache() || source.is_cache()) {
        abort(format_args!("wrong cache (freed to {source})"));
    }
    let is_any = [tag.source, source].contains(&Family::Any.into());
    // `delete` of an array passes the size of one element, which is not what is wrong.
    let explains_size = differs && !is_any && tag.source != Family::Malloc.into();
    if let Some(size) =
        size.filter(|&size| settings().debug.frees && size != tag.size() && !explains_size)
    {
        abort(format_args!("wrong size (freed as {size} bytes)"));
    }
    if differs && !is_any {
        let calls = [(Family::New, "delete"), (Family::NewArray, "delete[]")];
        let call =
            calls.into_iter().find(|call| source == call.0.into()).map_or("free", |call| call.1);
        abort(format_args!("mismatched free ({} paired with {call})", tag.source));
    }
    check_contents(block, tag, State::Live);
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
    count_as_freed(&tag);
    // A separate heap must outlast its blocks in the quarantine.
    page::lookup(block - tag.lead()).and_then(Heap::of).into_iter().for_each(Heap::hold);
    // SAFETY: the caller gives up the bytes.
    unsafe {
        tag.freed_by = if checks.users { Site::here(SHORT_DEPTH).address() } else { 0 };
        if checks.poison {
            fill(block, tag.size().min(FREE_POISON_MAX), POISON_FREE);
        }
        // `check_all` may come at any time.
        signal_fence();
        tag.write(block, State::Quarantined);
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
    check_contents(block, tag, state);
    // SAFETY: the block is ours, and the tag is intact.
    unsafe {
        tag.write(block, State::Released);
        let whole = block - tag.lead();
        if let Some(run) = heap::run_of(whole) {
            let separate = Heap::of(run);
            profile::forget(run);
            heap::free(run, whole);
            if let Some(separate) = separate {
                heap::freeing(|me| separate.let_go(Some(me)))
                    .unwrap_or_else(|| separate.let_go(None));
            }
        }
    }
}

/// Checks and releases all that is in the quarantine.
pub fn flush() {
    quarantine::drain().for_each(release);
}
