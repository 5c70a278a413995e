//! The front end of SLOB, genalloc and the page allocator, from the fast paths down.
//!
//! | a call that | is served by | and takes |
//! |---|---|---|
//! | finds a block, or room for one, in the thread's magazines | [`take`], [`put`] | no lock |
//! | frees another thread's block, and has a parcel open for it | [`send_home`] | no lock |
//! | finds either with the fast paths closed, or has a block that is not in the side table | `take_cached`, `put_cached` | no lock |
//! | needs the depot or the tier | `alloc`, `free` | perhaps a lock |

use super::serve::Serve;
use crate::block::{self, HEADED_MAX, Measured, Source, UNIT, table, whole};
use crate::genalloc::{HEAPS, Policy};
use crate::heap::request::Request;
use crate::magazine::{MAX_LEN, measure, shorten_lookup};
use crate::page::{self, Kind, Run};
use crate::settings::{Tier, settings};
use crate::slob::{self, Search};
use crate::thread::{FastPaths, Thread};

/// Why a fast path has not served a call.
pub enum Declined {
    /// It is closed, or the block is not for it.
    Closed,
    /// The magazines have been asked, so the next step is to enter.
    Missed,
}

/// The fast path of `malloc` above 1 KiB. `align` is a power of two. `size` is over [`HEADED_MAX`],
/// since shorter blocks need room for a header.
#[inline(always)]
pub fn take(paths: &FastPaths, size: usize, align: usize) -> Result<usize, Declined> {
    let (thread, last) = paths.enter_for_request(size).ok_or(Declined::Closed)?;
    // SAFETY: so `enter_for_request` says.
    unsafe {
        core::hint::assert_unchecked(last != 0);
        core::hint::assert_unchecked(last < MAX_LEN / UNIT);
    }
    thread.magazines.take(last, align).ok_or(Declined::Missed)
}

/// The fast path of `free` above 1 KiB. `address` may be any address. If it has freed the block, it
/// says whether the thread must now look at the clock.
///
/// # Safety
/// If a live block starts there, the caller gives it up.
#[inline(always)]
pub unsafe fn put(paths: &FastPaths, address: usize) -> Result<bool, Declined> {
    let (thread, block) = paths.enter_for_block(address).ok_or(Declined::Closed)?;
    // SAFETY: so `enter_for_block` says.
    unsafe { core::hint::assert_unchecked(block.last != 0) };
    // SAFETY: the caller's promise, and the table has no block that is too long.
    if unsafe { thread.magazines.put(block) } {
        Ok(!thread.count_quick_free())
    } else {
        Err(Declined::Missed)
    }
}

/// What [`put`] tries next if it has missed: a parcel for the thread that wants the block.
///
/// # Safety
/// As for that; `address` is in `run`.
#[inline(always)]
pub unsafe fn send_home(paths: &FastPaths, run: &'static Run, address: usize) -> bool {
    // SAFETY: as in `put`.
    paths
        .enter_for_block(address)
        .is_some_and(|(thread, block)| unsafe { thread.magazines.send_home(run, block) })
}

/// SLOB, genalloc or the page allocator, through the magazines.
#[derive(Clone, Copy)]
pub struct Front(pub Tier);

impl Front {
    /// The length of the block that the tier cuts for `request`.
    #[inline(always)]
    fn length_for(self, request: Request) -> usize {
        match self.0 {
            Tier::Page => whole::length_for(request.size, request.align()),
            _ => block::length_for(request.size, request.align()),
        }
    }

    /// A new block of `len` bytes from the tier. It may use the thread's extents or chunks only if
    /// `may_hold`.
    #[inline(always)]
    fn cut(
        self,
        thread: &Thread,
        len: usize,
        request: Request,
        node: usize,
        may_hold: bool,
    ) -> Option<usize> {
        let (align, zero) = (request.align(), request.is_zeroed());
        match self.0 {
            Tier::Slob => {
                let may_keep = may_hold && thread.magazines.may_keep_extents();
                let (search, shard) = (Search::new(len, align), home(thread, node));
                thread.magazines.extents.slob_alloc(search, shard, node, may_keep, zero)
            }
            Tier::Genalloc => {
                let address = cut_from_chunk(thread, len, align, node, may_hold)?;
                // SAFETY: the block is new.
                Some(unsafe { self.prepared(address, request) })
            }
            _ => {
                // Threads that each take one array must not all start with the same colour.
                let turn = thread.magazines.count_run().wrapping_add(thread.notes.number.get());
                let run = whole::alloc(Kind::Block, len, align, node, zero, turn)?;
                run.payload::<whole::Fields>().home.set(home(thread, node) as u8);
                Some(whole::of(run).address)
            }
        }
    }
}

/// The thread's shard of SLOB and of the depot. genalloc's chunks pass from thread to thread, so
/// there a node's threads share one.
#[inline(always)]
fn home(thread: &Thread, node: usize) -> usize {
    let is_shared = settings().backend.medium.0 == Tier::Genalloc;
    slob::shard_of(if is_shared { 0 } else { thread.notes.number.get() }, node)
}

#[inline(never)]
fn cut_from_chunk(
    thread: &Thread,
    len: usize,
    align: usize,
    node: usize,
    may_hold: bool,
) -> Option<usize> {
    let policy = Policy { best_fit: settings().best_fit, reserve: false, node };
    let address = match may_hold {
        true => HEAPS[node].alloc(&thread.chunks, block::usable(len), align, policy),
        false => HEAPS[node].alloc_once(block::usable(len), align, policy),
    }?;
    if len > HEADED_MAX {
        // SAFETY: the block is new.
        unsafe { table::enter(Measured::new(address, len, Source::CHUNK), node) };
    }
    Some(address)
}

/// A block from any hole of SLOB that fits, for a process that has run out of memory.
pub fn alloc_in_any_hole(thread: &Thread, request: Request, node: usize) -> Option<usize> {
    // A short block may have to do without its header, in a span for longer ones.
    [request.size, request.size.max(HEADED_MAX)].into_iter().find_map(|size| {
        let len = block::length_for(size, request.align());
        let address = slob::slob_alloc_in_any_hole(Search::new(len, request.align()), node)?;
        thread.magazines.count_alloc(Measured::new(address, len, Source::SPAN));
        Some(address)
    })
}

/// Whether a cached block may serve a request for `len` bytes. One that is to have a run to itself,
/// or is aligned to several pages, would seldom find its like.
#[inline(always)]
fn is_cacheable(len: usize, request: Request) -> bool {
    len <= MAX_LEN && request.align() <= page::STEP && request.tier() != Some(Tier::Page)
}

impl Serve for Front {
    #[inline(always)]
    fn take_cached(self, thread: &Thread, request: Request) -> Option<usize> {
        if request.size > MAX_LEN {
            return None;
        }
        let len = self.length_for(request);
        if is_cacheable(len, request) {
            thread.magazines.take_of_length(len, request.align(), request.is_exact())
        } else {
            None
        }
    }

    #[inline(always)]
    unsafe fn clear_cached(self, address: usize, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { page::clear_reused(address..address + size) }
    }

    #[inline(always)]
    fn alloc(
        self,
        thread: &Thread,
        request: Request,
        node: usize,
        is_local: bool,
    ) -> Option<usize> {
        let (mut len, mut may_hold) = (self.length_for(request), is_local);
        if is_local && is_cacheable(len, request) {
            let (align, is_exact) = (request.align(), request.is_exact());
            match thread.magazines.refill(home(thread, node), len, align, is_exact) {
                // SAFETY: the block is ours again.
                Ok(address) => return Some(unsafe { self.prepared(address, request) }),
                Err(shortage) => {
                    (len, may_hold) = (shortage.len, !shortage.is_churning || self.0 != Tier::Slob)
                }
            }
        }
        let address = self.cut(thread, len, request, node, may_hold)?;
        thread.magazines.count_alloc(Measured::new(address, len, Source::of(self.0)));
        Some(address)
    }

    #[inline(always)]
    unsafe fn put_cached(self, thread: &Thread, run: &'static Run, address: usize) -> bool {
        let block = measure(run, address);
        // SAFETY: the caller's promise.
        let is_kept = block.len() <= MAX_LEN
            && run.node() == thread.node.get()
            && thread.count_cached_free()
            && unsafe { thread.magazines.put(block) };
        if is_kept {
            // SAFETY: the block is in this thread's magazine.
            unsafe { shorten_lookup(run, block) };
        }
        is_kept
    }

    #[inline(never)]
    unsafe fn free(self, thread: &Thread, run: &'static Run, address: usize) {
        let block = measure(run, address);
        let room = thread.magazines.room();
        // SAFETY: the caller's promise.
        unsafe { thread.magazines.free(run, block, run.node() == thread.node.get()) };
        thread.count_slow_free(block.len().max(thread.magazines.room().saturating_sub(room)));
    }

    #[inline(always)]
    fn usable_size(self, run: &'static Run, address: usize) -> usize {
        let block = measure(run, address);
        // SAFETY: only the holder of a block asks.
        unsafe { shorten_lookup(run, block) };
        block::usable(block.len())
    }

    fn rounded_size(self, request: Request) -> usize {
        block::usable(self.length_for(request))
    }

    unsafe fn resize(
        self,
        thread: &Thread,
        run: &'static Run,
        address: usize,
        size: usize,
        may_move: bool,
    ) -> Option<usize> {
        let (block, len) = (measure(run, address), self.length_for(Request::new(size)));
        // SAFETY: the caller's promise.
        let address = unsafe {
            match self.0 {
                Tier::Slob => thread.magazines.extents.resize(run, block, len).then_some(address),
                Tier::Page => whole::resize(run, len, may_move),
                _ => None,
            }
        }?;
        thread.magazines.count_resize(block, len);
        Some(address)
    }
}
