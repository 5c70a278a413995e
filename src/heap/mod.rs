//! The heap: settings, routing, and the life cycle of threads and processes.

mod at_hand;
#[path = "../reclaim/background.rs"]
pub mod background;
mod cache;
#[path = "../thread/fork.rs"]
mod fork;
#[path = "../thread/gate.rs"]
mod gate;
#[path = "../slab/general.rs"]
mod general;
pub mod libc_heap;
#[path = "../thread/record.rs"]
mod record;
#[path = "../thread/reserve.rs"]
mod reserve;
mod route;
#[path = "../settings/variables.rs"]
pub mod settings;
mod start;
#[path = "../magazine/cache.rs"]
mod stashing;
#[path = "../thread/life.rs"]
pub mod thread;
#[path = "../settings/values.rs"]
mod values;

pub use at_hand::{alloc_cached, alloc_stashed, free_cached, free_stashed};
pub use cache::{Backing, Hook, NAME_MAX, ObjectCache};
pub use fork::handle_forks;
pub use general::cache as general_cache;
pub use record::{Served, Thread, Tier};
pub use reserve::served as served_by_reserve;
pub use route::{Via, Want};
pub use start::{Mode, mode, settings};
pub use stashing::in_depots;

use crate::os::text::{Misuse, misuse};
use crate::page::{self, Kind, MAX_REQUEST, Run, UNIT, config, header};
use crate::slab::Slab;
use crate::{slob, slub};
use thread::enter;

/// A request this large is mostly for address space. It gets a bare mapping, since the page
/// allocator's bits for all its pages would themselves take megabytes.
const SPARSE_FROM: usize = 64 << 30;

/// A block, or `None` if there is no memory even after emptying the caches.
#[inline(never)]
pub fn alloc(want: Want) -> Option<usize> {
    #[cold]
    #[inline(never)]
    fn again(thread: &Thread, want: Want) -> Option<usize> {
        retrying(thread, |thread| route::alloc(thread, want))
    }
    if want.size > MAX_REQUEST || want.align > MAX_REQUEST {
        return None;
    }
    let sparse = want.size.max(want.align) >= SPARSE_FROM && config::limit() == usize::MAX;
    let Some(inside) = (if sparse { None } else { enter() }) else {
        return reserve::alloc(want.size, want.align, want.zero);
    };
    route::alloc(&inside, want).or_else(|| again(&inside, want))
}

/// Runs `attempt`; if it fails, gives back what is cached, and then address space, and tries again.
fn retrying<T>(thread: &Thread, attempt: impl Fn(&Thread) -> Option<T>) -> Option<T> {
    let after_reclaiming = || {
        reclaim(thread);
        attempt(thread)
    };
    let after_unmapping = || {
        page::unmap_free();
        attempt(thread)
    };
    attempt(thread).or_else(after_reclaiming).or_else(after_unmapping)
}

/// Moves all the free memory that this thread can reach to the page allocator.
fn reclaim(thread: &Thread) {
    // SAFETY: these are the frees that were put off.
    reserve::drain_deferred(|block| unsafe { route::free_deferred(thread, block) });
    thread::reclaim_dead(usize::MAX);
    fork::flush_orphans();
    route::flush(thread);
    route::reap();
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
#[inline(never)]
pub unsafe extern "C" fn free(run: &'static Run, block: usize) {
    #[cold]
    #[inline(never)]
    unsafe fn put_off(run: &'static Run, block: usize) {
        usable_size(run, block);
        if !gate::is_broken() {
            // SAFETY: the caller's promise, and the block has been checked.
            unsafe { reserve::defer(run, block) }
        }
    }
    // SAFETY: the caller's promise.
    unsafe {
        if matches!(run.kind(), Kind::ReserveChunk | Kind::ReserveBlock) {
            return reserve::free(run, block);
        }
        match enter() {
            Some(inside) => route::free(&inside, run, block),
            None => put_off(run, block),
        }
    }
}

/// The bytes that may be used at `block`, which is in `run`. Aborts if no block starts there.
#[inline(always)]
pub fn usable_size(run: &'static Run, block: usize) -> usize {
    match run.kind() {
        Kind::Slub => slub::usable_size(run, block),
        Kind::Span | Kind::Chunk | Kind::ReserveChunk => {
            header::read(run, block) * UNIT - header::HEADER
        }
        Kind::Slab => {
            Slab(run).object(block);
            Slab(run).cache().stride()
        }
        Kind::Block | Kind::ReserveBlock if block == run.start() => run.len(),
        _ => misuse(Misuse::NoBlock, block),
    }
}

/// Makes a block `size` bytes long without copying it, if that can be done. Only a block of the
/// page allocator may move, and it stays aligned to a page.
///
/// # Safety
/// The caller holds `block`, a live block in `run`, and takes the result as its address.
#[inline]
pub unsafe fn resize(run: &'static Run, block: usize, size: usize) -> Option<usize> {
    (matches!(run.kind(), Kind::Span | Kind::Block) && size <= MAX_REQUEST).then_some(())?;
    // SAFETY: the caller's promise.
    unsafe { route::resize(&*enter()?, run, block, size) }
}

/// Returns all free pages but `keep` bytes to the system, and says how many bytes went.
pub fn trim(keep: usize) -> usize {
    let Some(inside) = enter() else { return 0 };
    let before = page::usage().returned;
    reclaim(&inside);
    let within_runs = slub::trim() + slob::trim();
    page::trim(keep);
    within_runs + (page::usage().returned - before)
}

/// Sets how much free memory stays resident.
pub fn set_trim_threshold(bytes: usize) -> bool {
    enter().inspect(|_| page::set_trim_threshold(bytes)).is_some()
}

/// `node` as a request takes it, if it exists.
pub fn node(node: usize) -> Option<u8> {
    thread::started();
    (node < config::nodes()).then_some(node as u8)
}

/// Checks every structure; panics on a fault. No other thread may be allocating.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    route::validate(&enter().expect("the thread can enter"));
}
