//! The page allocator, which every backend shares, and the parts that the backends have in
//! common: descriptors, lists, size classes, block headers, stashes and depots.

mod arena;
#[path = "../block/class.rs"]
mod class;
pub mod config;
#[path = "../magazine/depot.rs"]
mod depot;
pub mod direct;
#[path = "../block/header.rs"]
pub mod header;
mod huge;
mod list;
mod map;
pub mod meta;
#[path = "../magazine/stack.rs"]
mod pile;
#[path = "../reclaim/policy.rs"]
mod retention;
mod run;
#[path = "../magazine/magazines.rs"]
mod stash;
mod system;

pub use class::{Class, MAX_SIZE as MAX_CLASS_SIZE, PerClass, UNIT};
pub use config::{HugePages, MAX_NODES};
pub use depot::Depot;
pub use list::{Bins, List, bin_of};
pub use map::get as lookup;
pub use pile::MAX_SIZE as MAX_STASHED;
pub use retention::PurgeDelay;
pub use run::{Kind, Payload, Run};
pub use stash::Stash;

use crate::os::lock::Lock;
use crate::os::plain::Zeroed;
use crate::os::sys::{self, Advice, page_size};
use crate::os::{align_down, align_up};
use arena::{Arena, COLD, Place, WARM};
use huge::HUGE;
use map::{Plane, STEP};

/// No request is larger, so sums of sizes and alignments cannot overflow.
pub const MAX_REQUEST: usize = 1 << 47;
/// Blocks up to this size are taken to be written whole; larger ones are often roomy buffers.
pub const DENSE_MAX: usize = 8 << 10;
/// From this much memory in use, slabs and spans get huge pages. The last, partly used one costs
/// 1 MiB on average. Set by the real programs of the benchmark.
const HUGE_FROM: usize = 16 << 20;
/// Blocks of this size move by `mremap` rather than by copying.
const REMAP_FROM: usize = 512 << 10;
/// From this size, it is cheaper to drop dirty pages than to clear them; glibc's `calloc` also
/// leaves such blocks untouched.
const DISCARD_TO_ZERO_FROM: usize = 33 << 20;

/// Less free memory than this is not worth a look at the clock.
const TICK_FROM: usize = 512 << 10;

static ARENA: Lock<Arena> = Zeroed::ZERO;

/// A request for a run.
#[derive(Clone, Copy)]
pub struct Request {
    /// In bytes, at most [`MAX_REQUEST`]; rounded up to pages.
    pub len: usize,
    /// A power of two, at most [`MAX_REQUEST`].
    pub align: usize,
    pub kind: Kind,
    pub node: usize,
    /// The holder is about to write all of it, so its pages may be faulted in together.
    pub dense: bool,
}

/// The part of the map that leads to a run in use.
fn entries(run: &Run) -> core::ops::Range<usize> {
    run.start()..if run.kind().is_divided() { run.end() } else { run.start() + STEP }
}

/// Allocates a run, with a payload of zeroes.
pub fn alloc(request: Request) -> Option<&'static Run> {
    let Request { kind, node, dense, .. } = request;
    let (len, align) = (align_up(request.len.max(1), page_size()), request.align.max(page_size()));
    let arena = ARENA.lock();
    arena.admit(len)?;
    let (free, start) = arena.place(node % MAX_NODES, len, align, dense)?;
    let fresh = len - arena.carve(free, start..start + len);
    let run = arena.descriptor();
    run.describe(start, len, kind, node);
    run.remapped.set(false);
    run.clear_payload();
    map::set(entries(run), Some(run));
    if kind == Kind::Slub {
        Plane::Slabbed.fill(start..start + len, true);
    }
    arena.count_allocation(len, fresh);
    drop(arena);
    if dense && fresh > len / 2 && len >= 64 << 10 {
        sys::advise(start, len, Advice::Populate);
    } else if kind == Kind::Block {
        // SAFETY: the run is new.
        unsafe { huge::offer(run, start, fresh) };
    }
    Some(run)
}

/// Frees a run. Its holder must not use it or its memory again.
pub fn free(run: &'static Run) {
    if run.kind() == Kind::Block {
        // SAFETY: the run is still its holder's.
        unsafe { huge::review(run) };
    }
    let arena = ARENA.lock();
    let (range, node) = (run.start()..run.end(), run.node());
    map::set(entries(run), None);
    arena.remapped.sub(usize::from(run.remapped.get()));
    arena.retire(run);
    arena.take_back(range, node);
}

impl Arena {
    fn admit(&self, len: usize) -> Option<()> {
        (self.used.get() + len <= config::limit()).then_some(())?;
        self.stock_descriptors()
    }

    fn place(&self, node: usize, len: usize, align: usize, dense: bool) -> Option<Place> {
        let huge = || {
            let wanted = dense && len <= HUGE / 4 && self.used.get() >= HUGE_FROM;
            let allowed = huge::is_automatic()
                && self.used.get() + HUGE <= config::limit()
                && self.retention.bound(self.used.get()) >= HUGE;
            if wanted && allowed { self.add_huge_page(node, len) } else { None }
        };
        self.find_resident(node, len, align)
            .or_else(huge)
            .or_else(|| self.find(node, WARM, len, align))
            .or_else(|| self.find(node, COLD, len, align))
            .or_else(|| self.grow(node, len, align))
    }

    /// Says how many of the added bytes are not resident.
    fn resize(&self, run: &'static Run, len: usize) -> Option<usize> {
        let (start, end, node) = (run.start(), run.end(), run.node());
        let more = len.saturating_sub(run.len());
        self.admit(more)?;
        if more == 0 {
            run.describe(start, len, Kind::Block, node);
            self.take_back(start + len..end, node);
            return Some(0);
        }
        let fresh = match self.free_run_at(end, node).filter(|next| next.len() >= more) {
            Some(next) => {
                run.describe(start, len, Kind::Block, node);
                more - self.carve(next, end..end + more)
            }
            None if run.len() < REMAP_FROM => return None,
            None if self.find_resident(node, len, page_size()).is_some() => return None,
            None => self.remap(run, len).map(|()| more)?,
        };
        self.count_allocation(more, fresh);
        Some(fresh)
    }

    fn count_allocation(&self, len: usize, fresh: usize) {
        self.used.add(len);
        let keep = self.retention.allocated(fresh, self.used.get(), self.dirty.get());
        self.enforce(keep.min(config::limit().saturating_sub(self.used.get())));
    }

    fn take_back(&self, range: core::ops::Range<usize>, node: usize) {
        self.used.sub(range.len());
        self.give(range, node, true);
        if self.dirty.get() >= TICK_FROM {
            self.tick();
        }
        self.enforce(self.retention.bound(self.used.get()));
    }

    /// Gets below `bound` dirty bytes, by a margin, so that the next free need not purge again.
    fn enforce(&self, bound: usize) {
        if self.dirty.get() > bound {
            let purged = self.purge(bound - (bound / 4).min(4 << 20));
            self.retention.purged(purged, self.dirty.get());
            if self.dirty.get() > bound {
                self.retention.refused(self.dirty.get());
            }
        }
    }

    fn tick(&self) {
        let keep = self.retention.tick(sys::now_ms(), self.dirty.get());
        if keep < self.dirty.get() {
            self.purge(keep);
        }
    }
}

/// Makes a block `len` bytes long without copying; it may move. False if that is not possible,
/// or if copying to resident pages is the better way.
pub fn resize(run: &'static Run, len: usize) -> bool {
    let old_len = run.len();
    // SAFETY: the caller holds the block.
    unsafe { huge::review(run) };
    let fresh = ARENA.lock().resize(run, align_up(len.max(1), page_size()));
    // SAFETY: what lies past the old length has just been added.
    fresh.inspect(|&fresh| unsafe { huge::offer(run, run.start() + old_len, fresh) }).is_some()
}

/// Clears the first `len` bytes of a run that `alloc` has just returned, skipping clean pages.
pub fn clear(run: &Run, len: usize) {
    for stretch in
        Plane::Dirty.stretches(run.start()..run.start() + align_up(len, page_size()), true)
    {
        // SAFETY: the caller holds the run, and has put nothing in it.
        unsafe {
            if len < DISCARD_TO_ZERO_FROM || !sys::discard(stretch.start, stretch.len()) {
                (stretch.start as *mut u8).write_bytes(0, stretch.len());
            }
        }
    }
}

/// Copies the first `len` bytes of a block that is about to be freed. A very large one is given up
/// piece by piece, so that it is never resident twice.
///
/// # Safety
/// The caller holds `run`, and `len` bytes at `to` that are no part of it.
pub unsafe fn move_out(run: &Run, to: usize, len: usize) {
    const PIECE: usize = 4 << 20;
    let fresh_target = len >= 4 * PIECE && !Plane::Dirty.get(align_down(to + len - 1, STEP));
    let step = if fresh_target { PIECE } else { len.max(1) };
    for done in (0..len).step_by(step) {
        let (from, piece) = (run.start() + done, step.min(len - done));
        // SAFETY: the caller's promise.
        unsafe {
            core::ptr::copy_nonoverlapping(from as *const u8, (to + done) as *mut u8, piece);
            if fresh_target {
                sys::discard_within(from, from + piece);
            }
        }
    }
}

/// Whether `address` is in the page allocator's memory, be it in use or free.
pub fn owns(address: usize) -> bool {
    Plane::Owned.get(address)
}

/// Returns all but `keep` bytes of free resident memory, and says how many bytes went.
pub fn trim(keep: usize) -> usize {
    let arena = ARENA.lock();
    arena.retention.reset();
    arena.purge(keep)
}

/// Gives up all free address space.
pub fn unmap_free() {
    ARENA.lock().unmap_free();
}

/// Returns what has lain unused for a whole window.
pub fn tick() {
    ARENA.lock().tick();
}

/// How often [`tick`] has something to do.
pub fn window_ms() -> Option<u64> {
    ARENA.peek().retention.window_ms()
}

pub fn set_purge_delay(delay: PurgeDelay) {
    ARENA.peek().retention.set_delay(delay);
}

/// Sets how much free memory stays resident before any learning.
pub fn set_trim_threshold(bytes: usize) {
    ARENA.lock().retention.set_base(bytes);
}

/// The page allocator's byte counts.
#[derive(Clone, Copy)]
pub struct Usage {
    pub mapped: usize,
    pub used: usize,
    pub dirty: usize,
    pub returned: usize,
}

/// Reads the counts without the lock.
pub fn usage() -> Usage {
    let arena = ARENA.peek();
    Usage {
        mapped: arena.mapped.get(),
        used: arena.used.get(),
        dirty: arena.dirty.get(),
        returned: arena.returned.get(),
    }
}

#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    ARENA.lock().validate();
}
