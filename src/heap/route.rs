//! Where a request goes, and where a freed block goes.
//!
//! Each way has two steps. The first asks the tier's cache in the thread's record, and is inlined
//! into the entry points. The second marks the thread as inside the allocator and asks the tier
//! itself.

use super::request::Request;
use super::tier::{Serve, front, with_tier};
use crate::block::{Class, UNIT};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::sys::page_size;
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, MAX_REQUEST, Run};
use crate::reclaim;
use crate::separate::{self, Heap, Wanted};
use crate::settings::modes::{self, HARDENED};
use crate::settings::{LIVE, MAX_MEDIUM, Tier, settings};
use crate::slab::general;
use crate::thread::{self, Thread, gate, reserve};

/// A request this large is mostly for address space. It gets a bare mapping.
const SPARSE_FROM: usize = 64 << 30;

/// From this size on a hardened block has a mapping of its own, which costs less to drop than to erase and check.
pub const MAPPED_FROM: usize = 16 << 20;

/// They may be other threads' frees, which must not make this call long.
const DEFERRED_PER_CALL: usize = 64;

zeroed_struct! {
    /// The backend's row of the table, where the entry points read it in one load.
    struct Routes {
        small_end: Plain<usize>,
        medium_end: Plain<usize>,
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
    ROUTES.page_mask.set(page_size() - 1);
    ROUTES.small.set(small as u8);
    ROUTES.medium.set(medium as u8);
}

/// Whether the backend gives `size` bytes a size class.
#[inline(always)]
pub fn is_small(size: usize) -> bool {
    size < ROUTES.small_end.get()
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
    if is_small(size) && fits_a_class() {
        // SLAB's colours keep objects aligned to a cache line only; SLUB aligns them to their size.
        let is_slab = ROUTES.small.get() == Tier::Slab as u8 && align <= 64;
        return if is_slab { Tier::Slab } else { Tier::Slub };
    }
    let is_whole_pages = size & page_mask == 0 && size != 0;
    if size < ROUTES.medium_end.get() && !is_whole_pages && fits_a_span() {
        return if ROUTES.medium.get() == Tier::Slob as u8 { Tier::Slob } else { Tier::Genalloc };
    }
    Tier::Page
}

/// The tier that a block in `run` is from; `None` for the reserve and for separate heaps.
#[inline(always)]
fn tier_of(run: &Run) -> Option<Tier> {
    match run.kind() {
        Kind::Slub => Some(Tier::Slub),
        Kind::Span => Some(Tier::Slob),
        Kind::Slab => Some(Tier::Slab),
        Kind::Chunk => Some(Tier::Genalloc),
        Kind::Block | Kind::Free => Some(Tier::Page),
        Kind::ReserveChunk | Kind::ReserveBlock => None,
        Kind::HeapSpan | Kind::HeapBlock | Kind::HeapMapping => None,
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
    if request.node().is_some() || request.tier().is_some() || request.heap().is_some() {
        return None;
    }
    with_tier!(tier_for(request), tier => {
        let block = thread::with_record(
            #[inline(always)]
            |thread| if thread.count_quick_call() { tier.take_cached(thread, request) } else { None },
        )?;
        if request.is_zeroed() {
            // SAFETY: the block is new, and this large.
            unsafe { tier.clear_cached(block, request.size) };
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
    let is_sparse = largest >= SPARSE_FROM && !LIVE.has_limit();
    if let Some(heap) = request.heap() {
        let is_mapped = is_sparse || largest >= MAPPED_FROM && modes::any(HARDENED);
        return alloc_in_heap(heap, request, is_mapped);
    }
    let Some(thread) = (if is_sparse { None } else { thread::try_enter() }) else {
        return alloc_outside(request, is_sparse);
    };
    let home = thread.home();
    let node = request.node().map_or(home, usize::from);
    let block =
        with_tier!(tier_for(request), tier => tier.alloc(&thread, request, node, node == home));
    let block = block.or_else(|| alloc_at_limit(&thread, request, node));
    finish(&thread, true);
    block
}

fn wanted(request: Request) -> Wanted {
    let is_whole = request.tier() == Some(Tier::Page);
    Wanted { size: request.size, align: request.align(), is_zeroed: request.is_zeroed(), is_whole }
}

#[inline(never)]
fn alloc_in_heap(heap: &'static Heap, request: Request, is_mapped: bool) -> Option<usize> {
    let wanted = wanted(request);
    let Some(thread) = (if is_mapped { None } else { thread::try_enter() }) else {
        return heap.alloc_outside(wanted);
    };
    let attempt = || heap.alloc(&thread, wanted);
    let block = attempt().or_else(|| {
        if heap.is_too_full_for(wanted.rounded_size()) { None } else { retry(&thread, attempt) }
    });
    finish(&thread, true);
    block
}

/// A block from the reserve. If that fails, a reclaimer that holds the thread's record is worth
/// waiting for, since the heap may have room.
#[cold]
#[inline(never)]
fn alloc_outside(request: Request, is_sparse: bool) -> Option<usize> {
    reserve::alloc(request.size, request.align(), request.is_zeroed()).or_else(|| {
        let thread = if is_sparse { None } else { thread::enter() }?;
        alloc_at_limit(&thread, request, request.node().map_or(thread.home(), usize::from))
    })
}

/// Runs `attempt` again after giving back what is cached, and again after giving back address
/// space.
pub(super) fn retry<T>(thread: &Thread, attempt: impl Fn() -> Option<T>) -> Option<T> {
    carry_out_deferred(thread, usize::MAX);
    reclaim::retry(thread, attempt)
}

/// For a request that its tier has failed. It fails only if no larger one could be served.
#[cold]
#[inline(never)]
fn alloc_at_limit(thread: &Thread, request: Request, node: usize) -> Option<usize> {
    let from =
        |tier: Tier, request| with_tier!(tier, tier => tier.alloc(thread, request, node, false));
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
        let fits_a_span = request.size + request.align() <= MAX_MEDIUM;
        if fits_a_span { front::alloc_in_any_hole(thread, request, node) } else { None }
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
    let Some(tier) = tier_of(run) else { return false };
    with_tier!(tier, tier => thread::with_record(
        // SAFETY: the caller's promise.
        #[inline(always)] |thread| unsafe { tier.put_cached(thread, run, block) }.then_some(()),
    ))
    .is_some()
}

/// The second step of [`free`].
///
/// # Safety
/// As for [`free`].
#[inline(never)]
pub unsafe extern "C" fn free_uncached(block: usize, run: &'static Run) {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(tier) = tier_of(run) else { return free_without_tier(run, block) };
        let Some(thread) = thread::try_enter() else { return defer(run, block) };
        with_tier!(tier, tier => tier.free(&thread, run, block));
        finish(&thread, false);
    }
}

/// # Safety
/// As for [`free`].
#[inline(never)]
unsafe fn free_without_tier(run: &'static Run, block: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(heap) = Heap::of(run) else { return reserve::free(run, block) };
        let Some(thread) = thread::try_enter() else { return defer(run, block) };
        heap.free(&thread, run, block);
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
    let usable = usable_size(run, block);
    if !gate::is_broken() {
        Heap::of(run).into_iter().for_each(Heap::hold);
        // SAFETY: the caller's promise, and the block has been checked.
        unsafe { reserve::defer(run, block, usable) }
    }
}

#[cold]
#[inline(never)]
pub(super) fn carry_out_deferred(thread: &Thread, most: usize) {
    reserve::drain_deferred(most, |block| {
        let run = page::lookup(block).unwrap_or_else(|| misuse(Misuse::DoubleFree, block));
        if let Some(tier) = tier_of(run) {
            // SAFETY: the program has freed the block, which is not the reserve's.
            with_tier!(tier, tier => unsafe { tier.free(thread, run, block) });
        } else if let Some(heap) = Heap::of(run) {
            // SAFETY: the program has freed the block.
            unsafe { heap.free(thread, run, block) };
            heap.let_go(Some(thread));
        }
    });
}

/// For a `free` that has been served, but whose thread is due to look at the clock.
#[inline(never)]
pub extern "C" fn look_after_free() {
    if let Some(thread) = thread::try_enter() {
        finish(&thread, false);
    }
}

/// Ends a slow path.
#[inline(always)]
pub(super) fn finish(thread: &Thread, allocating: bool) {
    if reserve::has_deferred() {
        carry_out_deferred(thread, DEFERRED_PER_CALL);
    }
    reclaim::after_call(thread, allocating);
}

/// The bytes that may be used at `block`, which is in `run`. Aborts if no block starts there.
#[inline(always)]
pub fn usable_size(run: &'static Run, block: usize) -> usize {
    match tier_of(run) {
        Some(tier) => with_tier!(tier, tier => tier.usable_size(run, block)),
        None if run.kind().is_separate() => separate::usable_size(run, block),
        None => reserve::usable_size(run, block),
    }
}

/// The least that `usable_size` is for a block of `request`; `None` if there can be no such block.
pub fn rounded_size(request: Request) -> Option<usize> {
    (request.size.max(request.align()) <= MAX_REQUEST).then(|| match request.heap() {
        Some(_) => wanted(request).rounded_size(),
        None => with_tier!(tier_for(request), tier => tier.rounded_size(request)),
    })
}

/// Makes a block `size` bytes long without copying it, if its tier can and still suits it. If
/// `may_move`, a block of the page allocator may get another address, with the same place in its page.
///
/// # Safety
/// The caller holds `block`, a live block in `run`, and takes the result as its address.
#[inline]
pub unsafe fn resize(
    run: &'static Run,
    block: usize,
    size: usize,
    may_move: bool,
) -> Option<usize> {
    if size > MAX_REQUEST {
        return None;
    }
    if let Some(heap) = Heap::of(run) {
        // SAFETY: the caller's promise.
        return in_call(true, |thread| unsafe { heap.resize(thread, run, block, size, may_move) });
    }
    let Some(tier) = tier_of(run) else {
        let is_movable = may_move && run.kind() == Kind::ReserveBlock && size > MAX_MEDIUM;
        // SAFETY: the caller's promise.
        return is_movable.then(|| unsafe { reserve::resize(run, size) })?;
    };
    // Whole pages suit a span too, once the block is there.
    let small_end = ROUTES.small_end.get();
    let suits = match tier {
        Tier::Slob => (small_end..ROUTES.medium_end.get()).contains(&size),
        Tier::Page => size >= small_end.max(ROUTES.medium_end.get()),
        _ => false,
    };
    if !suits {
        return None;
    }
    // SAFETY: the caller's promise.
    in_call(true, |thread| unsafe {
        with_tier!(tier, tier => tier.resize(thread, run, block, size, may_move))
    })
}

/// Runs `work` as a slow path of an allocation or a free. `None` if the thread cannot enter at once.
#[inline(always)]
pub fn in_call<T>(allocating: bool, work: impl FnOnce(&Thread) -> Option<T>) -> Option<T> {
    let thread = thread::try_enter()?;
    let result = work(&thread);
    finish(&thread, allocating);
    result
}
