//! Which tier serves a request, and which takes a block back. Everything here runs inside.

use super::general;
use super::record::{Thread, Tier};
use super::settings::{Backend, Settings};
use super::stashing::{CHUNKS, drain_depots, measure, pass_on, release, unstash};
use crate::os::align_up;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::sys::page_size;
use crate::os::text::{Misuse, misuse};
use crate::page::{
    self, Class, DENSE_MAX, Kind, MAX_CLASS_SIZE, MAX_STASHED, Request, Run, Stash, UNIT, config,
    header,
};
use crate::slab::Slab;
use crate::{genalloc, slob, slub};

zeroed_struct! {
    /// Requests below `small_end` go to SLUB or SLAB, the others below `medium_end` to SLOB or
    /// genalloc unless they are page-sized, and the rest to the page allocator.
    pub struct Routes {
        pub small_end: Plain<usize>,
        pub medium_end: Plain<usize>,
        pub slab: Plain<bool>,
        pub genalloc: Plain<bool>,
        best_fit: Plain<bool>,
    }
}

pub static ROUTES: Routes = Zeroed::ZERO;

pub fn set_up(settings: &Settings) {
    let usual = Settings::DEFAULT;
    let past = |max: usize| if max == 0 { 0 } else { max + 1 };
    let (small_end, medium_end) = match settings.backend {
        Backend::Hybrid | Backend::Glibc => (past(settings.small_max), past(settings.medium_max)),
        Backend::Slub | Backend::Slab => (past(MAX_CLASS_SIZE), 0),
        Backend::Slob | Backend::Genalloc => (0, past(usual.medium_max)),
        Backend::Page => (0, 0),
    };
    ROUTES.small_end.set(small_end);
    ROUTES.medium_end.set(medium_end);
    ROUTES.slab.set(settings.backend == Backend::Slab && general::set_up());
    ROUTES.genalloc.set(settings.backend == Backend::Genalloc);
    ROUTES.best_fit.set(settings.best_fit);
}

/// The largest request that the fast path of `malloc` may serve.
pub fn direct_max() -> usize {
    if ROUTES.slab.get() {
        0
    } else {
        ROUTES.small_end.get().saturating_sub(1).min(slub::DIRECT_MAX)
    }
}

/// Whose choice the tier is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Backend,
    /// For an object cache; the page allocator serves what is too large.
    Slub,
    Slob,
    /// For a block that needs a descriptor of its own.
    Pages,
}

/// A request.
#[derive(Clone, Copy)]
pub struct Want {
    pub size: usize,
    /// A power of two, a unit or more.
    pub align: usize,
    pub zero: bool,
    /// A node that exists, or `None` for the thread's own.
    pub node: Option<u8>,
    pub via: Via,
}

impl Want {
    #[inline(always)]
    pub const fn new(size: usize) -> Want {
        Want { size, align: UNIT, zero: false, node: None, via: Via::Backend }
    }

    #[inline(always)]
    pub fn aligned(size: usize, align: usize) -> Want {
        Want { align: align.max(UNIT), ..Want::new(size) }
    }
}

/// The node of a thread. One that has moved drops its stashes, which are from the old node.
#[inline(always)]
pub fn home(thread: &Thread) -> usize {
    #[cold]
    fn ask(thread: &Thread) -> usize {
        let node = config::current_node();
        if node != thread.node.get() {
            flush_all_but_slub(thread);
            thread.node.set(node);
            super::at_hand::prepare(thread, super::mode());
        }
        node
    }
    if config::nodes() == 1 { 0 } else { ask(thread) }
}

#[inline(always)]
pub fn is_medium(size: usize, align: usize) -> bool {
    let page = page_size();
    let whole_pages = size & (page - 1) == 0 && size != 0;
    size < ROUTES.medium_end.get()
        && !whole_pages
        && align < page
        && size + align <= slob::MAX_SIZE + UNIT
}

#[inline(always)]
pub fn alloc(thread: &Thread, want: Want) -> Option<usize> {
    let Want { size, align, via, .. } = want;
    let home = home(thread);
    let node = want.node.map_or(home, usize::from);
    let cached = node == home;
    let small = via == Via::Slub || via == Via::Backend && size < ROUTES.small_end.get();
    // SLAB's colours keep objects aligned to a cache line only; SLUB aligns them to their size.
    let slab = via == Via::Backend && ROUTES.slab.get() && align <= 64;
    let class = match align {
        _ if !small => None,
        UNIT => Class::of(size),
        _ => Class::aligned(size, align).filter(|_| align < page_size()),
    };
    let block = match class {
        Some(class) if slab => general::alloc(thread, class, node, cached)?,
        Some(class) => thread.slub.alloc(class, node, config::nodes() > 1)?,
        None if via == Via::Backend && is_medium(size, align) => {
            alloc_medium(thread, size, align, node, cached)?
        }
        None if via == Via::Slob && size + align <= slob::MAX_SIZE => {
            alloc_slob(thread, size, align, node)?
        }
        None => return alloc_run(thread, want, node, cached),
    };
    if want.zero {
        // SAFETY: the block is new and this large.
        unsafe { (block as *mut u8).write_bytes(0, size) };
    }
    Some(block)
}

#[inline(always)]
pub fn medium_tier() -> Tier {
    if ROUTES.genalloc.get() { Tier::Genalloc } else { Tier::Slob }
}

#[inline(never)]
fn alloc_medium(
    thread: &Thread,
    mut size: usize,
    align: usize,
    node: usize,
    cached: bool,
) -> Option<usize> {
    if cached {
        let bytes = header::units_for(size) * UNIT;
        match unstash(thread, &thread.medium, medium_tier(), bytes, align) {
            Ok(block) => return Some(block),
            Err(bytes) => size = (bytes - header::HEADER).min(slob::MAX_SIZE + UNIT - align),
        }
    }
    if !ROUTES.genalloc.get() {
        return alloc_slob(thread, size, align, node);
    }
    let policy = genalloc::Policy { best_fit: ROUTES.best_fit.get(), reserve: false, node };
    let block = match cached {
        true => CHUNKS[node].alloc(&thread.chunks, size, align, policy),
        false => CHUNKS[node].alloc_once(size, align, policy),
    }?;
    thread.count_alloc(Tier::Genalloc, header::units_for(size) * UNIT);
    Some(block)
}

#[inline]
fn alloc_slob(thread: &Thread, size: usize, align: usize, node: usize) -> Option<usize> {
    let block = slob::alloc(size, align, thread.number.get(), node)?;
    thread.count_alloc(Tier::Slob, header::units_for(size) * UNIT);
    Some(block)
}

#[inline(never)]
fn alloc_run(thread: &Thread, want: Want, node: usize, cached: bool) -> Option<usize> {
    let mut len = align_up(want.size.max(1), page_size());
    if cached && len <= MAX_STASHED && want.align <= page_size() {
        match unstash(thread, &thread.runs, Tier::Page, len, UNIT) {
            Ok(block) if want.zero => {
                // SAFETY: the block is ours again and this large.
                unsafe { (block as *mut u8).write_bytes(0, want.size) };
                return Some(block);
            }
            Ok(block) => return Some(block),
            Err(bytes) => len = bytes,
        }
    }
    let dense = len <= DENSE_MAX;
    let run = page::alloc(Request { len, align: want.align, kind: Kind::Block, node, dense })?;
    thread.count_alloc(Tier::Page, len);
    if want.zero {
        page::clear(run, want.size);
    }
    Some(run.start())
}

/// The stash that may keep a block, and the block's [`measure`].
#[inline(always)]
pub fn stash_for<'a>(
    thread: &'a Thread,
    run: &Run,
    block: usize,
) -> (Option<&'a Stash>, Tier, usize) {
    let (tier, bytes) = measure(run, block);
    let (stash, suits) = match tier {
        Tier::Page => (&thread.runs, bytes <= MAX_STASHED),
        _ => (&thread.medium, tier == medium_tier()),
    };
    ((suits && run.node() == thread.node.get()).then_some(stash), tier, bytes)
}

/// Frees `block`, which is in `run`, a run of the page allocator. Aborts if it is no live block.
///
/// # Safety
/// The caller gives up `block`.
#[inline]
pub unsafe fn free(thread: &Thread, run: &'static Run, block: usize) {
    match run.kind() {
        // SAFETY: the caller's promise.
        Kind::Slub => unsafe { thread.slub.free(run, block) },
        Kind::Slab => general::free(thread, Slab(run), block, run.node() == thread.node.get()),
        _ => {
            let (stash, tier, bytes) = stash_for(thread, run, block);
            // SAFETY: the caller's promise.
            if stash.is_some_and(|stash| unsafe { stash.put(block, bytes) }) {
                return;
            }
            // SAFETY: the caller's promise.
            unsafe { pass_on(thread, stash, tier, run, block, bytes) }
        }
    }
}

/// [`free`], for a block from the deferred list.
///
/// # Safety
/// As for [`free`].
pub unsafe fn free_deferred(thread: &Thread, block: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        free(
            thread,
            page::lookup(block).unwrap_or_else(|| misuse(Misuse::DoubleFree, block)),
            block,
        )
    }
}

/// Makes a block `size` bytes long without copying it, if its tier can and still suits it.
///
/// # Safety
/// The caller holds `block`, a live block in `run`, and takes the result as its address.
pub unsafe fn resize(
    thread: &Thread,
    run: &'static Run,
    block: usize,
    size: usize,
) -> Option<usize> {
    let (tier, old, new, block) = match run.kind() {
        Kind::Span if (ROUTES.small_end.get()..ROUTES.medium_end.get()).contains(&size) => {
            let units = header::read(run, block);
            // SAFETY: the caller's promise.
            unsafe { slob::resize(run, block, units, size) }.then_some(())?;
            (Tier::Slob, units * UNIT, header::units_for(size) * UNIT, block)
        }
        Kind::Block if size >= ROUTES.small_end.get().max(ROUTES.medium_end.get()) => {
            let old = run.len();
            page::resize(run, size).then_some(())?;
            (Tier::Page, old, run.len(), run.start())
        }
        _ => return None,
    };
    thread.tiers[tier as usize].bytes.add(new.wrapping_sub(old));
    Some(block)
}

fn flush_all_but_slub(thread: &Thread) {
    thread.medium.drain(|block| release(thread, block));
    thread.runs.drain(|block| release(thread, block));
    CHUNKS[thread.node.get()].let_go(&thread.chunks);
    general::flush(thread);
    for slot in thread.slots.iter().filter(|slot| slot.cache.get() != 0) {
        slot.cache.set(0);
        slot.holder.get().inspect(|holder| holder.let_go());
    }
}

/// Empties all the caches in a record.
pub fn flush(thread: &Thread) {
    thread.slub.flush();
    flush_all_but_slub(thread);
}

/// Empties the depots, and gives the page allocator every wholly free slab and chunk that no thread
/// holds.
pub fn reap() {
    drain_depots();
    general::reap(0);
    CHUNKS[..config::nodes()].iter().for_each(genalloc::Heap::sweep);
}

#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate(thread: &Thread) {
    thread.slub.validate();
    slub::validate();
    slob::validate();
    CHUNKS[thread.node.get()].validate(&thread.chunks);
    Class::all().filter_map(general::cache).for_each(|cache| cache.validate());
    page::validate();
}
