//! A malloc made of bitmap chunks, without locks: the `genalloc` backend, and the reserve.
//!
//! Chunks are sorted into bands by the size of their requests. A thread holds one chunk for each
//! band and searches on from its last fit. When that fails it lets the chunk go; frees put it on
//! the band's stack again once it has regained an eighth. So each scan of a bitmap is paid for by
//! many allocations, however large the heap.

use super::bitmap::Bitmap;
use super::fit;
use crate::block::{UNIT, header};
use crate::budget::{FreePages, Scan};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::Stack;
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Order, Payload, Run, direct};
use crate::settings::{MAX_NODES, settings};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

const BANDS: usize = 16;
/// Best fit looks at this many holes close to the first, so that its time is bounded.
const CHOICES: usize = 8;
/// A request tries this many stacked chunks before it takes a new one, for the same reason.
const TRIES: usize = 1;
/// A sweep comes after this many chunks have become wholly free.
const SWEEP_AFTER: usize = 64;

/// A free is counted after its bits are clear, so the holder can take the count below zero.
const BIAS: u64 = 1 << 24;

fn avail(state: u64) -> usize {
    (state as u32 as u64).saturating_sub(BIAS) as usize
}

zeroed_struct! {
    struct Fields {
        // The free units plus `BIAS` in the low half. In the high half, for a chunk that nobody
        // holds and that is on no stack, the count of free units at which it goes on the stack.
        state: AtomicU64,
        // Where the next search starts. Frees lower it; a lost update only costs a place.
        cursor: Plain<usize>,
        band: Plain<usize>,
        // Belongs to the holder.
        pages: FreePages,
    }
}
// SAFETY: integers alone, and short of the word that `Stack` uses.
unsafe impl Payload for Fields {}

/// A run with its bitmap at its start. Unit `n` has its block at `start + 16 n`, as in SLOB.
#[derive(Clone, Copy)]
struct Chunk(&'static Run);

impl Chunk {
    fn fields(self) -> &'static Fields {
        self.0.payload()
    }

    fn map(self) -> Bitmap<'static> {
        let units = self.0.len() / UNIT;
        // SAFETY: the chunk starts with these words, and outlasts its blocks and its holder's use.
        Bitmap::new(
            unsafe { core::slice::from_raw_parts(self.0.start() as *const _, units / 64) },
            units,
        )
    }

    /// The units of the bitmap itself, and one that the first header overlaps.
    fn reserved(self) -> usize {
        self.0.len() / UNIT / 8 / UNIT + 1
    }

    fn capacity(self) -> usize {
        self.0.len() / UNIT - self.reserved()
    }

    fn avail(self) -> usize {
        // Acquire pairs with the Release in `Heap::free`: a wholly free chunk may be reused.
        avail(self.fields().state.load(Acquire))
    }

    fn format(self, band: usize) {
        // Relaxed: nobody else knows the chunk yet.
        self.map().words().iter().for_each(|word| word.store(0, Relaxed));
        self.map().claim(0..self.reserved());
        self.fields().state.store(BIAS + self.capacity() as u64, Relaxed);
        self.fields().band.set(band);
    }

    /// Returns the pages that have stayed free. For the holder.
    fn shrink(self, everything: bool) {
        let address = |unit: usize| self.0.start() + unit * UNIT - header::HEADER;
        let holes = self.map().holes(0).map(|hole| address(hole.start)..address(hole.end));
        let free = holes.fold(0, |all, hole| all | FreePages::within(self.0, hole));
        // Pairs with the Release in `Bitmap::release`: the last users' writes come first.
        core::sync::atomic::fence(Acquire);
        let pages = &self.fields().pages;
        // SAFETY: the pages are free, and only the holder allocates.
        pages.note_discarded(unsafe { FreePages::discard(self.0, pages.age(free, everything)) });
    }

    /// For the holder.
    #[inline]
    fn alloc(self, units: usize, align: usize, best: bool) -> Option<usize> {
        let (map, fields, base) = (self.map(), self.fields(), self.0.start());
        let aligned = |unit| Some((crate::os::align_up(base + unit * UNIT, align) - base) / UNIT);
        let first = fit::first(map, fields.cursor.get(), units, aligned)?;
        fields.cursor.set(first);
        let near = Bitmap::new(map.words(), first + CHOICES * units.max(64));
        let start =
            if best && align == UNIT { fit::best(near, first, units, CHOICES)? } else { first };
        // Only the holder sets bits, so this cannot clash.
        map.claim(start..start + units).then_some(())?;
        // Relaxed: the bitmap orders the memory.
        fields.state.fetch_sub(units as u64, Relaxed);
        let begin = base + start * UNIT - header::HEADER;
        fields.pages.touch(self.0, begin..begin + units * UNIT);
        // SAFETY: the units have just been claimed.
        unsafe { header::write(base + start * UNIT, units) };
        Some(base + start * UNIT)
    }
}

zeroed_struct! {
    /// The chunks that one thread allocates from.
    pub struct Held {
        chunks: [Link<Run>; BANDS],
    }
}

zeroed_struct! {
    /// A chunk is held by one thread, on one stack, or waiting for frees. The counts are
    /// statistics and hints, so they are relaxed.
    pub struct Heap {
        // Two stacks for each band. Chunks go on the one that `side` names, and a pass of the
        // reclaimer changes sides and moves them over one by one.
        bands: [[Stack<Run>; 2]; BANDS],
        side: Plain<usize>,
        pass: Plain<u32>,
        emptied: AtomicUsize,
        bytes: AtomicUsize,
    }
}

/// The heaps of the `genalloc` backend, by node.
pub static HEAPS: [Heap; MAX_NODES] = Zeroed::ZERO;

/// The shrinker of those heaps.
pub fn shrink(scan: &mut Scan) -> bool {
    while let Some(heap) = HEAPS[..settings().nodes].get(scan.cursor / BANDS) {
        if heap.shrink(scan) {
            return true;
        }
    }
    false
}

/// How a [`Heap`] allocates.
#[derive(Clone, Copy)]
pub struct Policy {
    pub best_fit: bool,
    /// Chunks come straight from the kernel, so that not even growing takes a lock.
    pub reserve: bool,
    pub node: usize,
}

impl Heap {
    fn push(&self, band: usize, run: &'static Run) {
        self.bands[band % BANDS][self.side.get() % 2].push(run);
    }

    /// Does a piece of a pass; false once the cursor has reached a multiple of the bands.
    pub fn shrink(&self, scan: &mut Scan) -> bool {
        loop {
            if self.bytes() > 0 && self.shrink_one(scan.cursor % BANDS, scan) {
                return true;
            }
            scan.cursor += 1;
            if scan.cursor.is_multiple_of(BANDS) {
                return false;
            }
        }
    }

    /// Releases a stacked chunk if it is wholly free, and otherwise returns its free pages. False
    /// if the pass has had all of the band.
    fn shrink_one(&self, band: usize, scan: &Scan) -> bool {
        let [even, odd] = &self.bands[band];
        if self.pass.get() != scan.pass {
            self.pass.set(scan.pass);
            self.side.add(1);
        }
        let Some(run) = (if self.side.get().is_multiple_of(2) { odd } else { even }).pop() else {
            return false;
        };
        if !self.release_if_free(Chunk(run)) {
            // Signal handlers use the reserve, and may not touch a thread's count of absent pages.
            if run.kind() == Kind::Chunk && !scan.spares(run) {
                Chunk(run).shrink(scan.everything);
            }
            self.push(band, run);
        }
        true
    }

    /// For the holder.
    fn release_if_free(&self, chunk: Chunk) -> bool {
        let is_free = chunk.avail() == chunk.capacity();
        if is_free {
            self.bytes.fetch_sub(chunk.0.len(), Relaxed);
            chunk.fields().pages.forget();
            // SAFETY: the caller holds the chunk, which has no block.
            unsafe {
                match chunk.0.kind() {
                    Kind::Chunk => page::free(chunk.0),
                    _ => direct::free(chunk.0),
                }
            }
        }
        is_free
    }

    /// A block of `size` bytes. `size + align` is at most 128 KiB and a unit, and `align` is
    /// at least a unit.
    #[inline]
    pub fn alloc(&self, held: &Held, size: usize, align: usize, policy: Policy) -> Option<usize> {
        let units = header::units_for(size);
        let room = units + align / UNIT - 1;
        let band = (2 * room - 1).ilog2() as usize % BANDS;
        let slot = &held.chunks[band];
        let mut tries = 0..TRIES;
        // Chunks that fail are let go, so this ends; a new chunk always has room.
        loop {
            let stacked = || {
                let run = self.bands[band].iter().find_map(Stack::pop)?;
                Chunk(run).fields().cursor.set(0);
                Some(Chunk(run))
            };
            let chunk = (slot.get().map(Chunk))
                .or_else(|| tries.next().and_then(|_| stacked()))
                .or_else(|| self.grow(band, policy))
                .or_else(stacked)
                // With no memory left, the chunks for other sizes will do.
                .or_else(|| self.bands.iter().flatten().find_map(Stack::pop).map(Chunk))?;
            slot.set(Some(chunk.0));
            if let Some(block) = chunk.alloc(units, align, policy.best_fit) {
                return Some(block);
            }
            let passed = chunk.fields().cursor.get();
            if passed > chunk.capacity() / 8 && chunk.avail() >= chunk.capacity() / 2 {
                chunk.fields().cursor.set(0);
            } else if Self::set_aside(chunk) {
                slot.set(None);
            }
        }
    }

    /// As [`Heap::alloc`], for a caller that holds no chunks.
    pub fn alloc_once(&self, size: usize, align: usize, policy: Policy) -> Option<usize> {
        let held = Held::ZERO;
        self.alloc(&held, size, align, policy).inspect(|_| self.let_go(&held))
    }

    /// Leaves a chunk to wait for frees. False if it has just become wholly free.
    fn set_aside(chunk: Chunk) -> bool {
        chunk.fields().cursor.set(0);
        let wait = |state: u64| {
            let wake_at = (avail(state) + chunk.capacity() / 8).min(chunk.capacity());
            (avail(state) < wake_at).then_some(state | (wake_at as u64) << 32)
        };
        // Release pairs with the Acquire in `free` that puts the chunk on the stack.
        chunk.fields().state.fetch_update(AcqRel, Acquire, wait).is_ok()
    }

    #[cold]
    fn grow(&self, band: usize, policy: Policy) -> Option<Chunk> {
        let len = if band <= 8 { 64 << 10 } else { 256 << 10 };
        let dense = self.bytes() >= 2 << 20 && UNIT << band <= page::DENSE_MAX;
        let run = match policy.reserve {
            true => direct::alloc(len, 1, Kind::ReserveChunk),
            false => {
                page::alloc(Order { len, align: 1, kind: Kind::Chunk, node: policy.node, dense })
            }
        }?;
        self.bytes.fetch_add(len, Relaxed);
        Chunk(run).format(band);
        Some(Chunk(run))
    }

    /// Frees the block of `units` at `block` in `run`, a chunk of this heap.
    ///
    /// # Safety
    /// The caller gives up the block, and has `units` from its header.
    #[inline]
    pub unsafe fn free(&self, run: &'static Run, block: usize, units: usize) {
        let (chunk, start) = (Chunk(run), (block - run.start()) / UNIT);
        let (fields, capacity, kind) = (chunk.fields(), chunk.capacity(), run.kind());
        // SAFETY: the caller's promise.
        unsafe { header::erase(block) };
        if start < chunk.reserved() || !chunk.map().release(start..start + units) {
            misuse(Misuse::DoubleFree, block);
        }
        fields.cursor.set(fields.cursor.get().min(start));
        let wakes =
            |state: u64| (1..=avail(state + units as u64)).contains(&((state >> 32) as usize));
        let count = |state: u64| {
            Some(if wakes(state) { state as u32 as u64 } else { state } + units as u64)
        };
        // The last use of the chunk, unless this wakes it. Release pairs with the Acquire in
        // `Chunk::avail`; Acquire with the Release in `set_aside`.
        let (Ok(state) | Err(state)) = fields.state.fetch_update(AcqRel, Relaxed, count);
        if wakes(state) {
            self.push(fields.band.get(), run);
        }
        let emptied = kind == Kind::Chunk && avail(state + units as u64) == capacity;
        if emptied && self.emptied.fetch_add(1, Relaxed) >= SWEEP_AFTER.max(self.bytes() >> 20) {
            self.sweep();
        }
    }

    /// Puts a thread's chunks on their stacks.
    pub fn let_go(&self, held: &Held) {
        for (band, slot) in held.chunks.iter().enumerate() {
            slot.get().into_iter().for_each(|run| self.push(band, run));
            slot.set(None);
        }
    }

    /// Gives the wholly free chunks on the stacks to the page allocator. Not for the reserve.
    #[cold]
    fn sweep(&self) {
        self.emptied.store(0, Relaxed);
        for stack in self.bands.as_flattened() {
            let kept = Stack::default();
            while let Some(run) = stack.pop() {
                if !self.release_if_free(Chunk(run)) {
                    kept.push(run);
                }
            }
            core::iter::from_fn(|| kept.pop()).for_each(|run| stack.push(run));
        }
    }

    /// The bytes in chunks.
    fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Checks the counts of the chunks that are held or stacked; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self, held: &Held) {
        for (band, (stack, slot)) in self.bands.iter().zip(&held.chunks).enumerate() {
            for chunk in stack.iter().flat_map(Stack::iter).chain(slot.get()).map(Chunk) {
                assert_eq!(chunk.fields().band.get(), band);
                assert_eq!(chunk.fields().state.load(Relaxed) >> 32, 0);
                assert_eq!(
                    chunk.map().holes(0).map(|hole| hole.len()).sum::<usize>(),
                    chunk.avail()
                );
            }
        }
    }
}
