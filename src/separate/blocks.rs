//! Allocating, resizing and freeing a heap's blocks.

use super::record::{Contents, Heap, Member};
use crate::block::header::{self, HEADER, units_for};
use crate::block::{Measured, Source, UNIT, whole};
use crate::os::lock::Guard;
use crate::os::sys::page_size;
use crate::os::{Misuse, align_up, misuse};
use crate::page::{self, Breaking, Kind, Order, Run, STEP, direct};
use crate::settings::PurgeDelay;
use crate::slob::Search;
use crate::slob::private::{new_span, release_span};
use crate::thread::{Thread, reserve};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The largest block in a span, as under the default backend.
const SPAN_MAX: usize = 32 << 10;

/// What is asked of a heap. Its size and its alignment are at most `MAX_REQUEST`.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub size: usize,
    pub align: usize,
    pub is_zeroed: bool,
    /// The block is to have a run to itself, whatever its size.
    pub is_whole: bool,
}

impl Wanted {
    #[inline(always)]
    fn is_for_span(self) -> bool {
        let is_whole_pages = self.size != 0 && self.size.is_multiple_of(page_size());
        !self.is_whole && self.size <= SPAN_MAX && self.align < STEP && !is_whole_pages
    }

    /// The usable size that the block gets.
    #[inline(always)]
    pub fn rounded_size(self) -> usize {
        match self.is_for_span() {
            true => units_for(self.size) * UNIT - HEADER,
            false => whole::length_for(self.size, self.align),
        }
    }
}

/// The address and the length of the one block in `run`, without its skew.
pub(super) fn whole_in(run: &Run) -> (usize, usize) {
    match run.kind() {
        Kind::HeapBlock => (whole::of(run).address, whole::of(run).len()),
        _ => (run.start(), run.len()),
    }
}

/// The bytes that may be used at `address` in `run`, a heap's. Aborts if no block starts there.
#[inline]
pub fn usable_size(run: &Run, address: usize) -> usize {
    if run.kind() == Kind::HeapSpan {
        return header::read(run, address) * UNIT - HEADER;
    }
    let ((start, len), skew) = (whole_in(run), run.payload::<Member>().skew.get());
    if address != start + skew {
        misuse(Misuse::NoBlock, address);
    }
    len - skew
}

impl Contents {
    /// Makes holes of up to `most` of the recent blocks; false if there were none.
    pub(super) fn give_up_recent(&self, most: usize) -> bool {
        let give_up = |(block, units): (usize, usize)| {
            // SAFETY: the block has been freed, and is in one of these spans.
            page::lookup(block).map(|run| unsafe { self.spans.make_hole(run, block, units) })
        };
        self.recent.drain().take(most).filter_map(give_up).count() > 0
    }
}

impl Heap {
    /// Whether its own limit leaves no room for `bytes`.
    pub fn is_too_full_for(&self, bytes: usize) -> bool {
        self.charged.load(Relaxed).saturating_add(bytes) > self.limit.get()
    }

    /// Counts `bytes` more for the time of `make`, and for good if that succeeds.
    #[inline(always)]
    fn within_limit<T>(&self, bytes: usize, make: impl FnOnce() -> Option<T>) -> Option<T> {
        if self.limit.get() == usize::MAX {
            return make();
        }
        let more = |old: usize| Some(old + bytes).filter(|&new| new <= self.limit.get());
        self.charged.fetch_update(Relaxed, Relaxed, more).ok()?;
        make().or_else(|| {
            self.discharge(bytes);
            None
        })
    }

    #[inline(always)]
    pub(super) fn discharge(&self, bytes: usize) {
        if self.limit.get() != usize::MAX {
            self.charged.fetch_sub(bytes, Relaxed);
        }
    }

    /// The contents, with all the mappings listed. The thread is inside.
    #[inline(always)]
    pub(super) fn lock(&self) -> Guard<'_, Contents> {
        let contents = self.contents.lock();
        if self.unlisted.load(Relaxed) != 0 {
            // Acquire pairs with the Release in `alloc_outside`.
            let mut next = self.unlisted.swap(0, Acquire);
            // SAFETY: the links are zero or the addresses of descriptors.
            while let Some(run) = unsafe { (next as *const Run).as_ref() } {
                next = run.payload::<Member>().next_unlisted.get();
                contents.wholes.push_back(run);
                self.allocs.add(1);
            }
        }
        contents
    }

    fn adopt(&'static self, run: &Run) {
        run.payload::<Member>().heap.set(Some(self));
        self.in_runs.fetch_add(run.len(), Relaxed);
        if run.kind() != Kind::HeapSpan {
            self.in_wholes.fetch_add(whole_in(run).1, Relaxed);
        }
    }

    /// A block, for a thread that is inside.
    #[inline]
    pub fn alloc(&'static self, me: &Thread, wanted: Wanted) -> Option<usize> {
        let usable = wanted.rounded_size();
        if !wanted.is_for_span() && self.supplier_context().is_some() {
            return self.alloc_outside(wanted);
        }
        self.within_limit(usable, || {
            if wanted.is_for_span() {
                return self.alloc_in_span(me, usable, wanted);
            }
            let turn = me.magazines.count_run();
            let run = whole::alloc(
                Kind::HeapBlock,
                usable,
                wanted.align,
                me.home(),
                wanted.is_zeroed,
                turn,
            )?;
            self.adopt(run);
            me.magazines.count_alloc(whole::of(run));
            let contents = self.lock();
            contents.wholes.push_back(run);
            self.allocs.add(1);
            Some(whole::of(run).address)
        })
    }

    #[inline(always)]
    fn alloc_in_span(&'static self, me: &Thread, usable: usize, wanted: Wanted) -> Option<usize> {
        let (len, mut contents) = (usable + HEADER, self.lock());
        let (address, cut) = loop {
            if wanted.align == UNIT
                && let Some(address) = contents.recent.take(len / UNIT)
            {
                break (address, None);
            }
            if let Some(cut) = contents.spans.alloc(Search::new(len, wanted.align)) {
                break (cut.address, Some(cut));
            }
            let held = self.bytes_in_spans.get();
            drop(contents);
            let get = |order: Order| match self.supplier_context() {
                Some(_) => self.supplied_run(order.len, order.align, order.kind, false),
                None => page::alloc(order),
            };
            let run = new_span(len + wanted.align - UNIT, held, me.home(), get)?;
            self.adopt(run);
            contents = self.lock();
            // SAFETY: the span is new.
            unsafe { contents.spans.add(run) };
        };
        contents.in_spans.add(1);
        self.bytes_in_spans.add(usable);
        self.allocs.add(1);
        drop(contents);
        if wanted.is_zeroed {
            // SAFETY: the block is new, and this large.
            unsafe {
                match cut {
                    Some(cut) => cut.clear(usable),
                    None => (address as *mut u8).write_bytes(0, usable),
                }
            };
        }
        me.magazines.count_alloc(Measured::new(address, len, Source::SPAN));
        Some(address)
    }

    /// A block in a mapping or an extent of its own. It takes no lock.
    #[cold]
    pub fn alloc_outside(
        &'static self,
        Wanted { size, align, is_zeroed, .. }: Wanted,
    ) -> Option<usize> {
        let map = || match self.supplier_context() {
            Some(_) => {
                self.supplied_run(size, align, Kind::HeapMapping, is_zeroed).map(reserve::counted)
            }
            None => reserve::map(size, align, Kind::HeapMapping),
        };
        let run = self.within_limit(align_up(size.max(1), page_size()), map)?;
        self.adopt(run);
        let link = |first: usize| {
            run.payload::<Member>().next_unlisted.set(first);
            Some(run as *const Run as usize)
        };
        // Release pairs with the Acquire in `lock`.
        _ = self.unlisted.fetch_update(Release, Relaxed, link);
        Some(run.start())
    }

    /// Has the program's pointer lie `skew` bytes into the one block of `run`, a heap's.
    ///
    /// # Safety
    /// The caller holds the block. The map leads to the run from there.
    pub unsafe fn skew(run: &Run, skew: usize) {
        run.payload::<Member>().skew.set(skew);
    }

    pub fn is_skewed(run: &Run) -> bool {
        matches!(run.kind(), Kind::HeapBlock | Kind::HeapMapping)
            && run.payload::<Member>().skew.get() != 0
    }

    /// Frees a block, for a thread that is inside. Aborts if none starts at `address`.
    ///
    /// # Safety
    /// The caller gives up the block, which is in `run`, a run of this heap.
    #[inline]
    pub unsafe fn free(&'static self, me: &Thread, run: &'static Run, address: usize) {
        let (usable, contents) = (usable_size(run, address), self.lock());
        self.frees.add(1);
        let has_left = if run.kind() == Kind::HeapSpan {
            self.discharge(usable);
            contents.in_spans.sub(1);
            self.bytes_in_spans.sub(usable);
            me.magazines.count_frees(Source::SPAN, 1, usable + HEADER);
            let (units, live) = ((usable + HEADER) / UNIT, self.bytes_in_spans.get());
            // SAFETY: the caller's promise.
            unsafe {
                !contents.recent.put(address, units, live)
                    && contents.spans.free(run, address, units)
            }
        } else {
            contents.wholes.remove(run);
            true
        };
        let is_ending = self.ends_if_orphaned(&contents);
        drop(contents);
        if has_left {
            // SAFETY: it has left the heap, and has no block of the program's.
            unsafe { self.release_run(me, run) };
        }
        if is_ending {
            self.let_go(Some(me));
        }
    }

    /// # Safety
    /// `run` has left this heap's lists, and nothing uses its blocks again.
    pub(super) unsafe fn release_run(&self, me: &Thread, run: &'static Run) {
        let (start, len, kind, is_supplied) =
            (run.start(), run.len(), run.kind(), direct::is_adopted(run));
        self.in_runs.fetch_sub(len, Relaxed);
        if kind != Kind::HeapSpan {
            self.discharge(whole_in(run).1);
            self.in_wholes.fetch_sub(whole_in(run).1, Relaxed);
        }
        // SAFETY: the caller's promise.
        unsafe {
            match kind {
                Kind::HeapSpan if is_supplied => direct::free(run),
                Kind::HeapSpan => release_span(run),
                Kind::HeapBlock => {
                    me.magazines.count_frees(Source::RUN, 1, whole::of(run).len());
                    whole::free(run);
                }
                _ => reserve::free(run, start),
            }
        }
        if is_supplied {
            return self.give_back(start, len);
        }
        // Free pages are all alike, so any will do.
        let is_due = kind != Kind::HeapMapping && self.delay() == PurgeDelay::After(0);
        let mut left = if is_due { len } else { 0 };
        while left > 0
            && let gone @ 1.. = page::purge(left, Breaking::IfNeeded)
        {
            left = left.saturating_sub(gone);
        }
    }

    /// Makes a block `size` bytes long without copying it, if its run still suits it. The thread is
    /// inside.
    ///
    /// # Safety
    /// The caller holds the block, which is in `run`, and takes the result as its address.
    pub unsafe fn resize(
        &self,
        me: &Thread,
        run: &'static Run,
        address: usize,
        size: usize,
        may_move: bool,
    ) -> Option<usize> {
        let (old, is_in_span) = (usable_size(run, address), run.kind() == Kind::HeapSpan);
        if is_in_span != (size <= SPAN_MAX)
            || run.kind() == Kind::HeapMapping
            || Heap::is_skewed(run)
        {
            return None;
        }
        let new = if is_in_span {
            units_for(size) * UNIT - HEADER
        } else {
            whole::length_for(size, UNIT)
        };
        let in_span = || {
            let (contents, block) =
                (self.lock(), Measured::new(address, old + HEADER, Source::SPAN));
            // SAFETY: the caller's promise.
            unsafe { contents.spans.resize(run, address, block.units(), units_for(new)) }.then(
                || {
                    self.bytes_in_spans.add(new.wrapping_sub(old));
                    me.magazines.count_resize(block, new + HEADER);
                    address
                },
            )
        };
        let whole = || {
            let (block, run_len) = (whole::of(run), run.len());
            // SAFETY: the caller's promise.
            let address = unsafe { whole::resize(run, new, may_move) }?;
            self.in_wholes.fetch_add(new.wrapping_sub(old), Relaxed);
            self.in_runs.fetch_add(run.len().wrapping_sub(run_len), Relaxed);
            me.magazines.count_resize(block, new);
            Some(address)
        };
        let address = self.within_limit(new.saturating_sub(old), || {
            if is_in_span { in_span() } else { whole() }
        })?;
        self.discharge(old.saturating_sub(new));
        Some(address)
    }

    /// Shows `visit` each block with its run, until that says false. The thread is inside, and has the
    /// lock meanwhile.
    pub fn for_each_block(
        &self,
        _inside: &Thread,
        mut visit: impl FnMut(&'static Run, usize) -> bool,
    ) -> bool {
        let contents = self.lock();
        contents.give_up_recent(usize::MAX);
        let address = |run: &Run| whole_in(run).0 + run.payload::<Member>().skew.get();
        contents
            .spans
            .all()
            .all(|run| contents.spans.for_each_block(run, |block, _| visit(run, block)))
            && contents.wholes.iter().all(|run| visit(run, address(run)))
    }
}
