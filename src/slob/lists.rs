//! SLOB: blocks of any length, first fit in address order, merged on free.
//!
//! Spans with room are on one of three lists, by the size of the requests that they serve. Each
//! list is binned by the spans' largest holes, so a search looks at few spans. The lists are
//! sharded: a thread allocates from its own shard, and any thread frees to the span's.

mod span;

use crate::os::lock::{Guard, Lock};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::page::{self, Bins, Kind, Request, Run, UNIT, bin_of, header};
use span::Span;

/// The largest block, with what its alignment may waste.
pub const MAX_SIZE: usize = 128 << 10;
const SHARDS: usize = 16;
/// Where the lists break, in bytes, and the size of a span on each.
const BREAKS: [usize; 2] = [256, 1024];
const SPAN_BYTES: [usize; 3] = [16 << 10, 64 << 10, 256 << 10];

zeroed_struct! {
    /// A span with a hole is in the bin of its `largest`, on its list. The counts are in bytes.
    #[repr(C, align(64))]
    struct Shard {
        spans: Plain<usize>,
        bytes: Plain<usize>,
        free: Plain<usize>,
        holes: Plain<usize>,
        lists: [Bins; 3],
    }
}

static ALL: [Lock<Shard>; SHARDS] = Zeroed::ZERO;

/// The shards of a node.
fn shards_of(node: usize) -> core::ops::Range<usize> {
    match page::config::nodes() {
        1 => 0..SHARDS,
        nodes => node * (SHARDS / nodes)..(node + 1) * (SHARDS / nodes),
    }
}

impl Shard {
    /// Runs `change` on a span, and keeps the span's bin and the counts in step with it.
    #[inline(always)]
    fn update<T>(&self, span: Span, change: impl FnOnce(Span) -> T) -> T {
        let (bin, free, holes) =
            (bin_of(span.largest.get().into()), span.free.get(), span.holes.get());
        let result = change(span);
        self.free.add((span.free.get() as usize).wrapping_sub(free.into()).wrapping_mul(UNIT));
        self.holes.add((span.holes.get() as usize).wrapping_sub(holes.into()));
        let (list, new_bin) =
            (&self.lists[span.list.get() as usize % 3], bin_of(span.largest.get().into()));
        if new_bin != bin {
            if bin != 0 {
                list.remove(bin, span.0);
            }
            if new_bin != 0 {
                list.insert(new_bin, span.0);
            }
        }
        result
    }

    #[inline]
    fn alloc(&self, list: usize, len: u16, align: usize) -> Option<usize> {
        // With this much room any hole fits, so a failed search lowers `largest` below it.
        let room = len as usize + align / UNIT - 1;
        loop {
            let roomy = |run| Some(Span(run)).filter(|span| span.largest.get() as usize >= room);
            let span = self.lists[list].search(bin_of(room), roomy)?;
            if let Some(block) = self.update(span, |span| span.alloc(len, align)) {
                return Some(block);
            }
        }
    }

    /// Whether a thread of another shard should use these holes rather than grow the heap.
    fn has_surplus(&self, list: usize, len: u16) -> bool {
        self.free.get() > (self.bytes.get() / 8).max(1 << 20)
            && self.lists[list].occupied.first_from(bin_of(len.into())).is_some()
    }
}

/// A block of `size` bytes for thread number `thread`. `size + align` is at most [`MAX_SIZE`] and a
/// unit, and `align` is at least a unit.
#[inline]
pub fn alloc(size: usize, align: usize, thread: usize, node: usize) -> Option<usize> {
    let list = BREAKS.iter().filter(|&&limit| size + align - UNIT >= limit).count();
    let (len, shards) = (header::units_for(size) as u16, shards_of(node));
    let own = (shards.start + if shards.len() == SHARDS { thread } else { thread % shards.len() })
        % SHARDS;
    let block = ALL[own].lock().alloc(list, len, align);
    block.or_else(|| alloc_elsewhere(own, node, list, len, align))
}

#[inline(never)]
fn alloc_elsewhere(own: usize, node: usize, list: usize, len: u16, align: usize) -> Option<usize> {
    let others = |eager: bool| {
        let alone = crate::os::single_threaded();
        let others = ALL[shards_of(node)].iter().filter(move |_| !alone);
        let mut others = others.filter(move |shard| eager || shard.peek().has_surplus(list, len));
        others.find_map(|shard| shard.lock().alloc(list, len, align))
    };
    let grow = || {
        let dense =
            len as usize * UNIT <= page::DENSE_MAX && ALL[own].peek().bytes.get() >= 1 << 20;
        let request = Request { len: SPAN_BYTES[list], align: 1, kind: Kind::Span, node, dense };
        let span = Span(page::alloc(request)?);
        span.shard.set(own as u8);
        span.list.set(list as u8);
        let shard = ALL[own].lock();
        shard.spans.add(1);
        shard.bytes.add(span.0.len());
        shard.update(span, |span| {
            span.format();
            span.alloc(len, align)
        })
    };
    others(false).or_else(grow).or_else(|| others(true))
}

#[inline]
fn lock(span: Span) -> Guard<'static, Shard> {
    ALL[span.shard.get() as usize % SHARDS].lock()
}

/// Frees the block of `units` at `block` in `run`, a span.
///
/// # Safety
/// The caller gives up the block, and has `units` from its header.
#[inline]
pub unsafe fn free(run: &'static Run, block: usize, units: usize) {
    let span = Span(run);
    let shard = lock(span);
    let emptied = shard.update(span, |span| {
        span.free(block, units as u16);
        let emptied = span.free.get() == span.capacity();
        if emptied {
            span.free.set(0);
            span.holes.set(0);
            span.largest.set(0);
        }
        emptied
    });
    if emptied {
        shard.spans.sub(1);
        shard.bytes.sub(run.len());
        drop(shard);
        page::free(run);
    }
}

/// Makes a block `size` bytes long, at most [`MAX_SIZE`], where it is; false if there is no room.
///
/// # Safety
/// The caller holds the block, and has `units` from its header.
pub unsafe fn resize(run: &'static Run, block: usize, units: usize, size: usize) -> bool {
    let new_units = header::units_for(size) as u16;
    lock(Span(run)).update(Span(run), |span| span.resize(block, units as u16, new_units))
}

fn for_each_span(mut visit: impl FnMut(usize, Span)) {
    for shard in ALL.iter().filter(|shard| shard.peek().spans.get() > 0) {
        let shard = shard.lock();
        shard.lists.iter().flat_map(Bins::iter).for_each(|(bin, run)| visit(bin, Span(run)));
    }
}

/// Returns the free pages inside spans, and says how many bytes went.
pub fn trim() -> usize {
    let mut bytes = 0;
    for_each_span(|_, span| bytes += span.trim());
    bytes
}

/// Sums over all spans.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub spans: usize,
    pub bytes: usize,
    pub holes: usize,
    pub hole_bytes: usize,
}

/// Reads the counts without the locks.
pub fn usage() -> Usage {
    ALL.iter().map(Lock::peek).fold(Usage::default(), |sum, shard| Usage {
        spans: sum.spans + shard.spans.get(),
        bytes: sum.bytes + shard.bytes.get(),
        holes: sum.holes + shard.holes.get(),
        hole_bytes: sum.hole_bytes + shard.free.get(),
    })
}

/// Checks every span with a hole, and the sums; panics on a fault. No other thread may allocate.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    let (mut holes, mut free) = (0, 0);
    for_each_span(|bin, span| {
        span.validate();
        assert_eq!(bin, bin_of(span.largest.get().into()));
        assert!(span.free.get() < span.capacity());
        (holes, free) = (holes + span.holes.get() as usize, free + span.free.get() as usize * UNIT);
    });
    assert_eq!((holes, free), (usage().holes, usage().hole_bytes));
}
