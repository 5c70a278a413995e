//! The lists of spans with room.
//!
//! A span is on one of four lists, by the length of the blocks that it serves. Each list is binned
//! by the spans' largest holes, so a search looks at few spans.

use super::length;
use super::span::{Found, Search, Span};
use crate::block::header::HEADER;
use crate::block::{HEADED_MAX, Measured, UNIT};
use crate::budget::{FreePages, Scan};
use crate::os::lock::{Guard, Lock, hints};
use crate::os::notes::{Notes, notes};
use crate::os::plain::{Link, Padded, Plain, Zeroed, zeroed_struct};
use crate::os::single_threaded;
use crate::page::{self, Bins, DENSE_MAX, Kind, Order, Run, STEP, bin_of};
use crate::settings::{MAX_NODES, settings};
use core::ops::Range;

/// There is a shard for each CPU, between these numbers. Each node has one at least.
const LEAST_SHARDS: usize = 16;
pub const MAX_SHARDS: usize = MAX_NODES;
/// The longest block of each list but the last, and the size of a span on each. The kernel has the
/// first two breaks. The third keeps blocks that may be used sparsely out of spans that are faulted
/// in ahead.
const BREAKS: [usize; 3] = [256, HEADED_MAX, DENSE_MAX];
pub(super) const SPAN_BYTES: [usize; LISTS] = [16 << 10, 64 << 10, 256 << 10, 256 << 10];
pub(super) const LISTS: usize = 4;
/// The blocks on the lists before this one have headers.
const FIRST_WITHOUT_HEADERS: usize = 2;
/// A span that is aligned as a slab is can become slabs when it is free.
pub(super) const SPAN_ALIGN: usize = 64 << 10;

zeroed_struct! {
    /// A span with a hole is in the bin of its `largest`, on its list. The counts are in bytes.
    pub(super) struct Shard {
        pub spans: Plain<usize>,
        pub bytes: Plain<usize>,
        pub free: Plain<usize>,
        pub holes: Plain<usize>,
        // It lists the spans without a hole too, in bin 0, where no search looks.
        pub lists_all: Plain<bool>,
        pub lists: [Bins; LISTS],
    }
}

hints!(pub(super) Hints of Shard);

zeroed_struct! {
    /// A shard, and two hints that any thread may write: the notes of the thread that last
    /// allocated here as its own shard, and whether it has been here since another last wanted the
    /// holes.
    struct Place {
        user: Link<Notes>,
        is_busy: Plain<bool>,
        shard: Lock<Shard>,
    }
}

impl core::ops::Deref for Place {
    type Target = Lock<Shard>;
    #[inline(always)]
    fn deref(&self) -> &Lock<Shard> {
        &self.shard
    }
}

zeroed_struct! {
    pub struct Shards {
        per_node: Plain<usize>,
        // A bit for each shard that has had a span. A lost update is made good by the next span.
        in_use: core::sync::atomic::AtomicU64,
        shards: [Padded<Place>; MAX_SHARDS],
    }
}

pub static SHARDS: Shards = Zeroed::ZERO;

/// Sums over all spans.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub spans: usize,
    pub bytes: usize,
    pub holes: usize,
    pub hole_bytes: usize,
}

impl Shards {
    #[inline(always)]
    fn get(&self, index: usize) -> &Place {
        &self.shards[index % MAX_SHARDS]
    }

    fn in_use(&self, among: Range<usize>) -> impl Iterator<Item = &Place> {
        // Relaxed: a hint.
        let in_use = self.in_use.load(core::sync::atomic::Ordering::Relaxed);
        among.filter(move |index| in_use >> index & 1 != 0).map(|index| self.get(index))
    }

    /// Reads the counts without the locks.
    pub fn usage(&self) -> Usage {
        self.in_use(0..MAX_SHARDS).map(|shard| shard.peek().usage()).fold(
            Usage::default(),
            |sum, shard| Usage {
                spans: sum.spans.wrapping_add(shard.spans),
                bytes: sum.bytes.wrapping_add(shard.bytes),
                holes: sum.holes.wrapping_add(shard.holes),
                hole_bytes: sum.hole_bytes.wrapping_add(shard.hole_bytes),
            },
        )
    }
}

/// A power of two for each node.
#[inline(always)]
fn shards_of(node: usize) -> Range<usize> {
    let each = SHARDS.per_node.get();
    node * each..(node + 1) * each
}

pub fn set_up() {
    let shards = page::cpus().next_power_of_two().clamp(LEAST_SHARDS, MAX_SHARDS);
    SHARDS.per_node.set(1 << (shards / settings().nodes).max(1).ilog2());
}

/// The shard that thread number `thread` allocates from.
#[inline(always)]
pub fn shard_of(thread: usize, node: usize) -> usize {
    let each = SHARDS.per_node.get();
    node * each + (thread & each.wrapping_sub(1))
}

/// The shard that `run`, a span, is in.
#[inline(always)]
pub fn shard_of_span(run: &'static Run) -> usize {
    Span(run).shard.get().into()
}

/// The list for blocks of `len` bytes.
#[inline(always)]
pub(super) fn list_for(len: usize) -> usize {
    BREAKS.iter().filter(|&&longest| len > longest).count()
}

/// The lists whose spans can hold a block of `len` bytes.
fn lists_for(len: usize) -> Range<usize> {
    if len <= HEADED_MAX { 0..FIRST_WITHOUT_HEADERS } else { FIRST_WITHOUT_HEADERS..LISTS }
}

impl Shard {
    /// Runs `change` on a span, and keeps the span's bin and the counts in step with it.
    #[inline(always)]
    pub fn update<T>(&self, span: Span, change: impl FnOnce(Span) -> T) -> T {
        let bin_now = || if span.away.get() { 0 } else { bin_of(span.largest.get().into()) };
        let (bin, free, holes) = (bin_now(), span.free.get(), span.holes.get());
        let result = change(span);
        self.free.add((span.free.get() as usize).wrapping_sub(free.into()).wrapping_mul(UNIT));
        self.holes.add((span.holes.get() as usize).wrapping_sub(holes.into()));
        let (list, new_bin) = (&self.lists[span.list.get() as usize % LISTS], bin_now());
        if new_bin != bin {
            if bin != 0 || self.lists_all.get() {
                list.remove(bin, span.0);
            }
            if new_bin != 0 || self.lists_all.get() {
                list.insert(new_bin, span.0);
            }
        }
        result
    }

    #[inline]
    pub fn alloc(&self, list: usize, search: Search) -> Option<Found> {
        // With this much room any hole fits, so a failed search lowers `largest` below it.
        let room = search.len as usize + search.align / UNIT - 1;
        loop {
            let roomy = |run| Some(Span(run)).filter(|span| span.largest.get() as usize >= room);
            let span = self.lists[list % LISTS].search(bin_of(room), roomy)?;
            // SAFETY: the span is on a list of this shard, which only its lock leads to.
            if let Some(found) = self.update(span, |span| unsafe { span.alloc(search) }) {
                return Some(found);
            }
        }
    }
}

impl Place {
    #[inline(always)]
    fn is_mine(&self) -> bool {
        self.user.address() == notes() as *const Notes as usize
    }

    /// Whether the calling thread would be in nobody's way here. A thread that is at work in its
    /// shard will use the holes itself, or is about to release the spans.
    fn is_open_to_caller(&self) -> bool {
        let was_busy = !self.is_mine() && self.is_busy.get();
        if was_busy {
            self.is_busy.set(false);
        }
        !was_busy
    }
}

impl Hints<'_> {
    fn usage(self) -> Usage {
        let Shard { spans, bytes, holes, free, .. } = self.0;
        Usage { spans: spans.get(), bytes: bytes.get(), holes: holes.get(), hole_bytes: free.get() }
    }

    /// Whether requests of other shards and lists should use these holes rather than grow the heap.
    fn has_surplus(self) -> bool {
        self.0.free.get() > (self.0.bytes.get() / 8).max(1 << 20)
    }

    /// The first bin from `bin` on that has a span of `list`.
    fn first_from(self, list: usize, bin: usize) -> Option<usize> {
        self.0.lists[list].occupied.first_from(bin)
    }
}

/// A block for a thread whose shard is `own`.
#[inline(never)]
pub(super) fn slob_alloc(own: usize, node: usize, list: usize, search: Search) -> Option<Found> {
    let found = {
        let (place, shard) = (SHARDS.get(own), SHARDS.get(own).lock());
        place.user.set(Some(notes()));
        place.is_busy.set(true);
        shard.alloc(list, search)
    };
    found.or_else(|| alloc_elsewhere(own, node, list, search))
}

/// Uses holes that would go to waste on other lists and in other shards, or else a new span.
#[inline(never)]
fn alloc_elsewhere(own: usize, node: usize, list: usize, search: Search) -> Option<Found> {
    let shards = if single_threaded() { own..own + 1 } else { shards_of(node) };
    let in_surplus = SHARDS
        .in_use(shards)
        .filter(|shard| shard.peek().has_surplus() && shard.is_open_to_caller());
    alloc_in_any(in_surplus, search).or_else(|| slob_new_pages(own, node, list, search))
}

fn alloc_in_any(mut shards: impl Iterator<Item = &'static Place>, search: Search) -> Option<Found> {
    shards.find_map(|shard| {
        let mut lists = lists_for(search.bytes())
            .filter(|&list| shard.peek().first_from(list, bin_of(search.len.into())).is_some());
        lists.find_map(|list| shard.lock().alloc(list, search))
    })
}

/// A block from any hole that fits, for a process that has run out of memory.
pub fn slob_alloc_in_any_hole(search: Search, node: usize) -> Option<usize> {
    let found = alloc_in_any(SHARDS.in_use(shards_of(node)), search)?;
    // SAFETY: the units have just left their hole.
    unsafe { length::record(found.span, found.block, search.bytes()) };
    Some(found.block)
}

fn slob_new_pages(own: usize, node: usize, list: usize, search: Search) -> Option<Found> {
    let dense = list < LISTS - 1 && SHARDS.get(own).peek().usage().bytes >= 1 << 20;
    let bytes = SPAN_BYTES[list];
    let align = if bytes >= SPAN_ALIGN { SPAN_ALIGN } else { 1 };
    let span = Span(page::alloc(Order { len: bytes, align, kind: Kind::Span, node, dense })?);
    if list >= FIRST_WITHOUT_HEADERS && page::prepare_side_table(span.0.range()).is_none() {
        // SAFETY: the run is new.
        unsafe { page::free(span.0) };
        return None;
    }
    span.shard.set(own as u8);
    span.list.set(list as u8);
    span.header.set(if list < FIRST_WITHOUT_HEADERS { HEADER as u8 } else { 0 });
    if !dense {
        span.pages.start(span.0);
    }
    if SHARDS.in_use(own..own + 1).next().is_none() {
        // Relaxed: a hint.
        SHARDS.in_use.fetch_or(1 << own, core::sync::atomic::Ordering::Relaxed);
    }
    let shard = SHARDS.get(own).lock();
    shard.spans.add(1);
    shard.bytes.add(span.0.len());
    // Long blocks are often multiples of a KiB, and would start in the same few cache sets in
    // every span.
    let search = match list == LISTS - 1 && search.align == UNIT {
        true => Search { align: 1 << 10, colour: (shard.spans.get() % 16 * 64) as u16, ..search },
        false => search,
    };
    // SAFETY: the run is new, and the lock is held.
    shard.update(span, |span| unsafe {
        span.format();
        span.alloc(search)
    })
}

#[inline(always)]
fn lock(span: Span) -> Guard<'static, Shard> {
    SHARDS.get(span.shard.get().into()).lock()
}

/// Runs `change` on a span, and releases the span if it is then wholly free.
#[inline(always)]
fn update_or_release(span: Span, change: impl FnOnce(Span)) {
    let (place, shard) = (SHARDS.get(span.shard.get().into()), lock(span));
    place.is_busy.set(place.is_busy.get() | place.is_mine());
    let emptied = shard.update(span, |span| {
        change(span);
        let emptied = span.free.get() == span.capacity() && !span.away.get();
        if emptied {
            span.free.set(0);
            span.holes.set(0);
            span.largest.set(0);
        }
        emptied
    });
    if emptied {
        shard.spans.sub(1);
        shard.bytes.sub(span.0.len());
        drop(shard);
        span.pages.forget();
        // SAFETY: the span has no block, and has left its list.
        unsafe { page::free(span.0) };
    }
}

/// Frees `block`, which is in `run`, a span.
///
/// # Safety
/// The caller gives up the block.
#[inline]
pub unsafe fn slob_free(run: &'static Run, block: Measured) {
    // SAFETY: the caller's promise.
    unsafe {
        length::erase(block);
        free_units(run, block.address, block.units(), 0);
    }
}

/// Frees units that are no block. Their part of the pages in `absent` is zero and not resident.
///
/// # Safety
/// The caller gives up the units.
#[inline(never)]
pub(super) unsafe fn free_units(run: &'static Run, block: usize, units: usize, absent: u64) {
    update_or_release(Span(run), |span| {
        // SAFETY: the caller's promise.
        unsafe { span.free(block, units as u16) };
        if absent != 0 {
            span.pages.untouched(absent & span.pages_inside(block, units));
        }
    });
}

/// Makes a block `len` bytes long, at most 128 KiB, where it is; false if there is no room, or if
/// it would gain or lose a header.
///
/// # Safety
/// The caller holds `block`, which is in `run`.
pub(super) unsafe fn resize(run: &'static Run, block: Measured, len: usize) -> bool {
    let (span, old, new) = (Span(run), block.units() as u16, (len / UNIT) as u16);
    // SAFETY: the caller's promise.
    unsafe {
        let is_resized = lists_for(len) == lists_for(block.len())
            && lock(span).update(span, |span| span.resize(block.address, old, new));
        if is_resized {
            length::record(span, block.address, len);
        }
        is_resized
    }
}

/// The shrinker: returns the pages inside holes, a span at a time.
pub fn shrink(scan: &mut Scan) -> bool {
    loop {
        let (index, list, bin) = (
            scan.cursor / page::BINS / LISTS,
            scan.cursor / page::BINS % LISTS,
            scan.cursor % page::BINS,
        );
        if index == MAX_SHARDS {
            return false;
        }
        let occupied = |shard: &Place| shard.peek().first_from(list, bin.max(bin_of(STEP / UNIT)));
        let Some(next) = SHARDS.in_use(index..index + 1).find_map(occupied) else {
            scan.cursor += page::BINS - bin;
            continue;
        };
        scan.cursor += next - bin;
        let shard = SHARDS.get(index).lock();
        let Some(span) = shard.lists[list].list(next).visit_back(scan.pass).map(Span) else {
            scan.cursor += 1;
            continue;
        };
        let due = span.pages.age(span.free_pages(), scan.everything);
        if due != 0 && !scan.spares(span.0) {
            shard.update(span, |span| span.away.set(true));
            drop(shard);
            // SAFETY: the pages are free, and a span that is away serves no request.
            let gone = unsafe { FreePages::discard(span.0, due) };
            update_or_release(span, |span| {
                span.pages.note_discarded(gone);
                span.away.set(false);
            });
        }
        return true;
    }
}

/// Checks every span with a hole, and the sums; panics on a fault. No other thread may allocate.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn validate() {
    let (mut holes, mut free) = (0, 0);
    for shard in SHARDS.in_use(0..MAX_SHARDS).map(|shard| shard.lock()) {
        for (bin, run) in shard.lists.iter().flat_map(Bins::iter) {
            let span = Span(run);
            span.validate();
            assert_eq!(bin, bin_of(span.largest.get().into()));
            assert!(span.free.get() < span.capacity());
            holes += span.holes.get() as usize;
            free += span.free.get() as usize * UNIT;
        }
    }
    assert_eq!((holes, free), (SHARDS.usage().holes, SHARDS.usage().hole_bytes));
}
