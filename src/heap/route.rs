//! Where a request goes, and where a freed block goes.
//!
//! Each way has two steps. The first asks the tier's cache in the thread's record, and is inlined
//! into the entry points. The second marks the thread as inside the allocator and asks the tier
//! itself.

use super::request::Request;
use super::tier::{Serve, with_tier};
use crate::block::header::{self, HEADER};
use crate::block::{Class, UNIT};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::sys::page_size;
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, MAX_REQUEST, Run};
use crate::settings::{MAX_MEDIUM, Tier, settings};
use crate::slab::general;
use crate::thread::{self, Thread, gate, reserve};
use crate::{reclaim, slob};
use core::hint::select_unpredictable;

/// A request this large is mostly for address space. It gets a bare mapping.
const SPARSE_FROM: usize = 64 << 30;

zeroed_struct! {
    /// The backend's row of the table, where the entry points read it in one load.
    struct Routes {
        small_end: Plain<usize>,
        medium_end: Plain<usize>,
        // Where SLOB ends for a block that grows in small steps. Most calls to `realloc` for it
        // only ask whether it fits, and a header answers that sooner than the page map.
        growing_end: Plain<usize>,
        page_mask: Plain<usize>,
        small: Plain<u8>,
        medium: Plain<u8>,
    }
}

static ROUTES: Routes = Zeroed::ZERO;

pub(super) fn set_up() {
    let [(mut small, small_end), (medium, medium_end)] = settings().tiers();
    if small == Tier::Slab && !general::set_up() {
        small = Tier::Slub;
    }
    ROUTES.small_end.set(small_end);
    ROUTES.medium_end.set(medium_end);
    let stretch = if medium == Tier::Slob { 4 } else { 1 };
    ROUTES.growing_end.set((stretch * medium_end).min(MAX_MEDIUM + 1));
    ROUTES.page_mask.set(page_size() - 1);
    ROUTES.small.set(small as u8);
    ROUTES.medium.set(medium as u8);
}

#[inline(always)]
fn medium_end(request: Request) -> usize {
    if request.is_growing() { ROUTES.growing_end.get() } else { ROUTES.medium_end.get() }
}

/// The tier that serves `request`.
#[inline(always)]
fn tier_for(request: Request) -> Tier {
    let (size, align) = (request.size, request.align());
    let page_mask = ROUTES.page_mask.get();
    let fits_a_class =
        || align == UNIT || align <= page_mask && Class::aligned(size, align).is_some();
    let fits_a_span = || align == UNIT || align <= page_mask && size + align <= MAX_MEDIUM + UNIT;
    match request.tier() {
        Some(Tier::Slub) if Class::of(size).is_some() && fits_a_class() => return Tier::Slub,
        Some(Tier::Slob) if size + align <= MAX_MEDIUM => return Tier::Slob,
        Some(_) => return Tier::Page,
        None => {}
    }
    if size < ROUTES.small_end.get() && fits_a_class() {
        // SLAB's colours keep objects aligned to a cache line only; SLUB aligns them to their size.
        let is_slab = ROUTES.small.get() == Tier::Slab as u8 && align <= 64;
        return if is_slab { Tier::Slab } else { Tier::Slub };
    }
    let is_whole_pages = size & page_mask == 0 && size != 0;
    if size < medium_end(request) && (request.is_growing() || !is_whole_pages) && fits_a_span() {
        return if ROUTES.medium.get() == Tier::Slob as u8 { Tier::Slob } else { Tier::Genalloc };
    }
    Tier::Page
}

/// The tier that a block in `run` is from; `None` for the reserve.
#[inline(always)]
fn tier_of(run: &Run) -> Option<Tier> {
    match run.kind() {
        Kind::Slub => Some(Tier::Slub),
        Kind::Span => Some(Tier::Slob),
        Kind::Slab => Some(Tier::Slab),
        Kind::Chunk => Some(Tier::Genalloc),
        Kind::Block | Kind::Free => Some(Tier::Page),
        Kind::ReserveChunk | Kind::ReserveBlock => None,
    }
}

/// A block, or `None` if there is no memory even after emptying the caches. The allocator has been
/// started, or a signal handler has interrupted that.
#[inline]
pub fn alloc(request: Request) -> Option<usize> {
    alloc_cached(request).or_else(|| alloc_uncached(request))
}

/// The first step of [`alloc`].
#[inline(always)]
pub fn alloc_cached(request: Request) -> Option<usize> {
    if request.node().is_some() || request.tier().is_some() {
        return None;
    }
    with_tier!(tier_for(request), T => {
        let block = thread::with_record(
            #[inline(always)]
            |thread| if thread.count_quick_call() { T::take_cached(thread, request) } else { None },
        )?;
        if request.is_zeroed() {
            // SAFETY: the block is new, and this large.
            unsafe { T::clear_cached(block, request.size) };
        }
        Some(block)
    })
}

/// The second step of [`alloc`].
#[inline(always)]
pub fn alloc_uncached(request: Request) -> Option<usize> {
    let largest = request.size.max(request.align());
    if largest > MAX_REQUEST {
        return None;
    }
    let is_sparse = largest >= SPARSE_FROM && settings().limit.is_none();
    let Some(thread) = (if is_sparse { None } else { thread::enter() }) else {
        return reserve::alloc(request.size, request.align(), request.is_zeroed());
    };
    let home = thread.home();
    let node = request.node().map_or(home, usize::from);
    let block = with_tier!(tier_for(request), T => T::alloc(&thread, request, node, node == home));
    let block = block.or_else(|| alloc_at_limit(&thread, request, node));
    finish(&thread, true);
    block
}

/// Runs `attempt` again after giving back what is cached, and again after giving back address
/// space.
pub(super) fn retry<T>(thread: &Thread, attempt: impl Fn() -> Option<T>) -> Option<T> {
    carry_out_deferred(thread);
    (0..2).find_map(|round| {
        reclaim::release_address_space(thread, round);
        attempt()
    })
}

/// For a request that its tier has failed. It fails only if no larger one could be served.
#[cold]
#[inline(never)]
fn alloc_at_limit(thread: &Thread, request: Request, node: usize) -> Option<usize> {
    let from = |tier: Tier, request| with_tier!(tier, T => T::alloc(thread, request, node, false));
    let tier = tier_for(request);
    if let Some(block) = retry(thread, || from(tier, request)) {
        return Some(block);
    }
    if request.tier().is_some() || request.align() > ROUTES.page_mask.get() {
        return None;
    }
    // A slab or a span needs many pages at once. Take what is left of those that there are.
    let fits = |class: &Class| {
        class.size() >= request.size && class.size().is_multiple_of(request.align())
    };
    let from_larger_class =
        |class: Class| match ROUTES.small.get() == Tier::Slab as u8 && request.align() <= 64 {
            true => thread.arrays.alloc_from_cache(class, node),
            false => thread.slub.alloc_from_node(class, node),
        };
    let from_any_hole = || {
        let size = Some(request.size).filter(|size| size + request.align() <= MAX_MEDIUM)?;
        let block = slob::slob_alloc_in_any_hole(size, request.align(), node)?;
        thread.magazines.count_alloc(Tier::Slob, header::units_for(size) * UNIT);
        Some(block)
    };
    let Some(block) = Class::all().filter(fits).find_map(from_larger_class).or_else(from_any_hole)
    else {
        return if tier == Tier::Page { None } else { from(Tier::Page, request) };
    };
    if request.is_zeroed() {
        // SAFETY: the block is new, and this large.
        unsafe { (block as *mut u8).write_bytes(0, request.size) };
    }
    Some(block)
}

/// The run that holds `block`, or `None` if it is not our memory. Aborts if it is ours but in no
/// run that could have a block there.
#[inline(always)]
pub fn run_of(block: usize) -> Option<&'static Run> {
    #[cold]
    fn check_foreign(block: usize) {
        if page::owns(block) {
            misuse(Misuse::NoBlock, block);
        }
    }
    page::lookup(block).or_else(|| {
        check_foreign(block);
        None
    })
}

/// Frees `block`, which is in `run`. Aborts if it plainly is no live block.
///
/// # Safety
/// The caller gives up `block`.
#[inline]
pub unsafe fn free(run: &'static Run, block: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        if !free_cached(run, block) {
            free_uncached(block, run);
        }
    }
}

/// The first step of [`free`]; false if the second is needed.
///
/// # Safety
/// As for [`free`].
#[inline(always)]
pub unsafe fn free_cached(run: &'static Run, block: usize) -> bool {
    #[inline(always)]
    unsafe fn to(tier: Tier, run: &'static Run, block: usize) -> bool {
        with_tier!(tier, T => thread::with_record(
            // SAFETY: the caller's promise.
            #[inline(always)] |thread| unsafe { T::put_cached(thread, run, block) }.then_some(()),
        ))
        .is_some()
    }
    // SAFETY: the caller's promise.
    unsafe {
        // The likeliest first: a jump through a table takes longer to resolve.
        if crate::os::opaque(run.kind() as usize) == Kind::Span as usize {
            return to(Tier::Slob, run, block);
        }
        tier_of(run).is_some_and(|tier| to(tier, run, block))
    }
}

/// The second step of [`free`].
///
/// # Safety
/// As for [`free`].
#[inline(never)]
pub unsafe extern "C" fn free_uncached(block: usize, run: &'static Run) {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(tier) = tier_of(run) else { return reserve::free(run, block) };
        let Some(thread) = thread::enter() else { return defer(run, block) };
        with_tier!(tier, T => T::free(&thread, run, block));
        finish(&thread, false);
    }
}

/// Leaves a free to the next thread that ends a slow path.
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe fn defer(run: &'static Run, block: usize) {
    usable_size(run, block);
    if !gate::is_broken() {
        // SAFETY: the caller's promise, and the block has been checked.
        unsafe { reserve::defer(run, block) }
    }
}

#[cold]
#[inline(never)]
pub(super) fn carry_out_deferred(thread: &Thread) {
    reserve::drain_deferred(|block| {
        let run = page::lookup(block).unwrap_or_else(|| misuse(Misuse::DoubleFree, block));
        // SAFETY: the program has freed the block, which is not the reserve's.
        tier_of(run).inspect(|&tier| with_tier!(tier, T => unsafe { T::free(thread, run, block) }));
    });
}

/// Ends a slow path.
#[inline(always)]
pub(super) fn finish(thread: &Thread, allocating: bool) {
    if reserve::has_deferred() {
        carry_out_deferred(thread);
    }
    reclaim::after_call(thread, allocating);
}

/// The bytes that may be used at `block`, which is in `run`. Aborts if no block starts there.
#[inline(always)]
pub fn usable_size(run: &'static Run, block: usize) -> usize {
    // The reserve's blocks have the shapes of genalloc's and of the page allocator's.
    let like = if run.kind() == Kind::ReserveChunk { Tier::Genalloc } else { Tier::Page };
    with_tier!(tier_of(run).unwrap_or(like), T => T::usable_size(run, block))
}

/// [`usable_size`] for a live block of SLOB or of the page allocator. Among growing blocks, which
/// of the two it is cannot be predicted, so this takes no branch for that.
#[inline(always)]
pub fn exact_size(run: &'static Run, block: usize) -> Option<usize> {
    let (kind, offset) = (run.kind(), block - run.start());
    let in_span = (kind == Kind::Span) & (offset != 0) & offset.is_multiple_of(UNIT);
    // SAFETY: the header is aligned and inside the run, and otherwise it is not read.
    let units = unsafe { header::units_if(in_span, block) };
    let size = select_unpredictable(in_span, (units * UNIT).wrapping_sub(HEADER), run.len());
    let is_block = in_span | (kind == Kind::Block) & (offset == 0);
    (is_block & (size <= run.len() - offset)).then_some(size)
}

/// The least that `usable_size` is for a block of `request`; `None` if there can be no such block.
pub fn rounded_size(request: Request) -> Option<usize> {
    (request.size.max(request.align()) <= MAX_REQUEST)
        .then(|| with_tier!(tier_for(request), T => T::rounded_size(request)))
}

/// Gives a block the size of `request` without copying it, if its tier can and still suits it. If
/// `may_move`, a block of the page allocator may get another address, which is aligned to a page.
///
/// # Safety
/// The caller holds `block`, a live block in `run`, and takes the result as its address.
#[inline]
pub unsafe fn resize(
    run: &'static Run,
    block: usize,
    request: Request,
    may_move: bool,
) -> Option<usize> {
    let size = request.size;
    if size > MAX_REQUEST {
        return None;
    }
    let Some(tier) = tier_of(run) else {
        let is_movable = may_move && run.kind() == Kind::ReserveBlock && size > MAX_MEDIUM;
        // SAFETY: the caller's promise.
        return is_movable.then(|| unsafe { reserve::resize(run, size) })?;
    };
    // Whole pages suit a span too, once the block is there.
    let small_end = ROUTES.small_end.get();
    let suits = match tier {
        Tier::Slob => (small_end..medium_end(request)).contains(&size),
        Tier::Page => size >= small_end.max(ROUTES.medium_end.get()),
        _ => false,
    };
    let thread = if suits { thread::enter()? } else { return None };
    // SAFETY: the caller's promise.
    let resized = with_tier!(tier, T => unsafe { T::resize(&thread, run, block, size, may_move) });
    finish(&thread, true);
    resized
}
