//! What a caller asks of the heap.

use crate::block::UNIT;
use crate::separate::Heap;
use crate::settings::Tier;

/// It is two words, so that it travels in registers. A wider one would be written to the stack in
/// pieces and copied whole, and such a load waits until all the program's earlier stores have
/// reached the cache.
#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// A field of bits for each of the wishes below. Zero is the usual.
    wishes: u64,
}

/// The first bit of each field, and how many it has: the doublings of the alignment over a unit;
/// whether to zero the block; whether the size is to be exact; one more than the node; one more than
/// the tier; the address of a separate heap's record in cache lines, or [`MAIN_HEAP`].
type Field = (u32, u32);
const ALIGN: Field = (0, 6);
const ZERO: Field = (6, 1);
const EXACT: Field = (7, 1);
const NODE: Field = (8, 7);
const TIER: Field = (15, 3);
const HEAP: Field = (18, 46);

const MAIN_HEAP: u64 = 1;

impl Request {
    #[inline(always)]
    pub const fn new(size: usize) -> Request {
        Request { size, wishes: 0 }
    }

    /// `align` is a power of two.
    #[inline(always)]
    pub fn aligned(size: usize, align: usize) -> Request {
        Request::new(size).with(ALIGN, (align.max(UNIT) / UNIT).ilog2().into())
    }

    #[inline(always)]
    pub fn zeroed(self) -> Request {
        self.with(ZERO, 1)
    }

    #[inline(always)]
    pub fn uncleared(self) -> Request {
        self.with(ZERO, 0)
    }

    /// `node` exists; `None` is the thread's own.
    #[inline(always)]
    pub fn on_node(self, node: Option<u8>) -> Request {
        self.with(NODE, node.map_or(0, |node| u64::from(node) + 1))
    }

    /// Has `tier` serve it if it can, in place of the backend's choice.
    #[inline(always)]
    pub fn for_tier(self, tier: Option<Tier>) -> Request {
        self.with(TIER, tier.map_or(0, |tier| tier as u64 + 1))
    }

    /// Has `heap` serve it, or with `None` the main one, whichever the thread has chosen.
    #[inline(always)]
    pub fn in_heap(self, heap: Option<&'static Heap>) -> Request {
        self.with(
            HEAP,
            heap.map_or(MAIN_HEAP, |heap| {
                (heap as *const Heap as usize / align_of::<Heap>()) as u64
            }),
        )
    }

    /// Has the block be no larger than `rounded_size` says.
    #[inline(always)]
    pub fn exact(self) -> Request {
        self.with(EXACT, 1)
    }

    #[inline(always)]
    pub fn resized(self, size: usize) -> Request {
        Request { size, ..self }
    }

    /// A power of two, a unit or more.
    #[inline(always)]
    pub fn align(self) -> usize {
        UNIT << self.wish(ALIGN)
    }

    #[inline(always)]
    pub fn is_zeroed(self) -> bool {
        self.wish(ZERO) != 0
    }

    #[inline(always)]
    pub fn is_exact(self) -> bool {
        self.wish(EXACT) != 0
    }

    #[inline(always)]
    pub fn node(self) -> Option<u8> {
        (self.wish(NODE) as u8).checked_sub(1)
    }

    #[inline(always)]
    pub fn tier(self) -> Option<Tier> {
        self.wish(TIER).checked_sub(1).map(|tier| Tier::ALL[tier as usize])
    }

    /// The separate heap that is to serve it.
    #[inline(always)]
    pub fn heap(self) -> Option<&'static Heap> {
        let line = self.wish(HEAP);
        // SAFETY: `in_heap` has stored a static reference.
        (line > MAIN_HEAP)
            .then(|| unsafe { &*((line as usize * align_of::<Heap>()) as *const Heap) })
    }

    /// Whether it has a node, a tier or a heap.
    #[inline(always)]
    pub fn has_place(self) -> bool {
        self.wishes >> NODE.0 != 0
    }

    #[inline(always)]
    fn wish(self, (first, bits): Field) -> u64 {
        self.wishes >> first & ((1 << bits) - 1)
    }

    #[inline(always)]
    fn with(self, (first, bits): Field, value: u64) -> Request {
        Request { wishes: self.wishes & !(((1 << bits) - 1) << first) | value << first, ..self }
    }
}
