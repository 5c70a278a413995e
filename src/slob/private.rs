//! The spans of one separate heap. All their blocks have headers, so that no fast path knows them.

use super::lists::{LISTS, SPAN_ALIGN, SPAN_BYTES, Shard, list_for};
use super::span::{Search, Span};
use crate::block::UNIT;
use crate::block::header::{self, HEADER};
use crate::budget::{FreePages, Scan};
use crate::os::plain::zeroed_struct;
use crate::page::{self, Bins, Kind, Order, Run, STEP, bin_of};

/// A heap with this many spans or fewer keeps one that is wholly free, so that a block which comes
/// and goes does not take a span each time.
const FEW_SPANS: usize = LISTS;
/// From this many bytes of spans, new ones are faulted in ahead.
const DENSE_FROM: usize = 1 << 20;

zeroed_struct! {
    /// They are used under their heap's lock.
    pub struct Spans {
        shard: Shard,
    }
}

/// A block that has been cut, and is still to be cleared if that is wanted.
pub struct Cut {
    run: &'static Run,
    pub address: usize,
    absent: u64,
}

impl Cut {
    /// # Safety
    /// The block has `len` bytes or more, and nothing has been put in it.
    pub unsafe fn clear(&self, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { FreePages::clear(self.run, self.address..self.address + len, self.absent) }
    }
}

/// The run of a new span for a block of `len` bytes, in a heap whose spans have `held` bytes. `get`
/// gives its memory, which need not be the page allocator's.
pub fn new_span(
    len: usize,
    held: usize,
    node: usize,
    get: impl FnOnce(Order) -> Option<&'static Run>,
) -> Option<&'static Run> {
    let (list, is_large) = (list_for(len), held >= DENSE_FROM);
    let bytes = SPAN_BYTES[list].max(if is_large { SPAN_ALIGN } else { 0 });
    let (align, dense) =
        (if bytes >= SPAN_ALIGN { SPAN_ALIGN } else { 1 }, is_large && list < LISTS - 1);
    let span = Span(get(Order { len: bytes, align, kind: Kind::HeapSpan, node, dense })?);
    span.list.set(list as u8);
    span.header.set(HEADER as u8);
    if !dense && page::owns(span.0.start()) {
        span.pages.start(span.0);
    }
    Some(span.0)
}

/// Gives a span to the page allocator.
///
/// # Safety
/// It has left its `Spans`, and nothing uses its blocks again.
pub unsafe fn release_span(run: &'static Run) {
    Span(run).pages.forget();
    // SAFETY: the caller's promise.
    unsafe { page::free(run) };
}

impl Spans {
    fn bins(&self, span: Span) -> &Bins {
        &self.shard.lists[usize::from(span.list.get()) % LISTS]
    }

    /// A block from the holes of its own list, or else of any.
    #[inline]
    pub fn alloc(&self, search: Search) -> Option<Cut> {
        let own = list_for(search.bytes());
        let found = (own..own + LISTS).find_map(|list| self.shard.alloc(list, search))?;
        // SAFETY: the units have just left their hole.
        unsafe { header::write(found.block, search.len.into()) };
        Some(Cut { run: found.span.0, address: found.block, absent: found.absent })
    }

    /// # Safety
    /// `run` is from [`new_span`], and has not been added before.
    pub unsafe fn add(&self, run: &'static Run) {
        self.shard.lists_all.set(true);
        self.shard.spans.add(1);
        self.bins(Span(run)).insert(0, run);
        // SAFETY: the caller's promise.
        self.shard.update(Span(run), |span| unsafe { span.format() });
    }

    fn remove(&self, span: Span) {
        self.shard.update(span, |span| {
            [&span.free, &span.holes, &span.largest].map(|count| count.set(0))
        });
        self.bins(span).remove(0, span.0);
        self.shard.spans.sub(1);
    }

    /// Removes `span` if it is wholly free and not worth keeping, and says so.
    fn remove_if_free(&self, span: Span, keeps: usize) -> bool {
        let is_unwanted = span.free.get() == span.capacity()
            && !span.away.get()
            && self.shard.spans.get() > keeps;
        if is_unwanted {
            self.remove(span);
        }
        is_unwanted
    }

    /// Frees a block. If this is true, its span has left too.
    ///
    /// # Safety
    /// The caller gives up the block of `units` at `address` in `run`, one of these spans.
    #[inline]
    pub unsafe fn free(&self, run: &'static Run, address: usize, units: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.make_hole(run, address, units) };
        self.remove_if_free(Span(run), FEW_SPANS)
    }

    /// The same, but the span stays.
    ///
    /// # Safety
    /// As for [`Spans::free`].
    #[inline]
    pub unsafe fn make_hole(&self, run: &'static Run, address: usize, units: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            header::erase(address);
            self.shard.update(Span(run), |span| span.free(address, units as u16));
        }
    }

    /// Makes a block of `old` units `new` units long, at most 128 KiB, where it is.
    ///
    /// # Safety
    /// The caller holds the block, which is in `run`, one of these spans.
    pub unsafe fn resize(&self, run: &'static Run, address: usize, old: usize, new: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let is_resized =
                self.shard.update(Span(run), |span| span.resize(address, old as u16, new as u16));
            if is_resized {
                header::write(address, new);
            }
            is_resized
        }
    }

    /// Takes out any span, with its blocks.
    pub fn pop(&self) -> Option<&'static Run> {
        let run = self.all().next()?;
        self.remove(Span(run));
        Some(run)
    }

    pub fn all(&self) -> impl Iterator<Item = &'static Run> {
        self.shard.lists.iter().flat_map(Bins::runs)
    }

    /// Shows `visit` each block of `run`, one of these spans, and its units, until that says false.
    pub fn for_each_block(
        &self,
        run: &'static Run,
        visit: impl FnMut(usize, usize) -> bool,
    ) -> bool {
        Span(run).for_each_block(visit)
    }

    /// The next span of a pass that may have free pages, and those of them that are to go back. If
    /// there are any it serves no request until [`Spans::put_back`].
    pub fn next_to_shrink(&self, scan: &Scan) -> Option<(&'static Run, u64)> {
        let lists =
            self.shard.lists.iter().flat_map(|bins| bins.lists_down_to(bin_of(STEP / UNIT)));
        let span = lists.into_iter().find_map(|list| list.visit_back(scan.pass)).map(Span)?;
        let due = span.pages.age(span.free_pages(), scan.everything);
        let due = if scan.spares(span.0) { 0 } else { due };
        self.shard.update(span, |span| span.away.set(due != 0));
        Some((span.0, due))
    }

    /// Notes that the pages in `gone` have gone back. If this is true, the span has left.
    pub fn put_back(&self, run: &'static Run, gone: u64) -> bool {
        Span(run).pages.note_discarded(gone);
        self.shard.update(Span(run), |span| span.away.set(false));
        self.remove_if_free(Span(run), 0)
    }
}
