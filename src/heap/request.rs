//! What a caller asks of the heap.

use crate::block::UNIT;
use crate::settings::Tier;

/// It is two words, so that it travels in registers. A wider one would be written to the stack in
/// pieces and copied whole, and such a load waits until all the program's earlier stores have
/// reached the cache.
#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// A byte for each of the wishes below. Zero is the usual.
    wishes: u64,
}

/// Which byte holds what: the doublings of the alignment over a unit; whether to zero the block;
/// one more than the node; one more than the tier; whether the size is to be exact.
const ALIGN: u32 = 0;
const ZERO: u32 = 1;
const NODE: u32 = 2;
const TIER: u32 = 3;
const EXACT: u32 = 4;

impl Request {
    #[inline(always)]
    pub const fn new(size: usize) -> Request {
        Request { size, wishes: 0 }
    }

    /// `align` is a power of two.
    #[inline(always)]
    pub fn aligned(size: usize, align: usize) -> Request {
        Request::new(size).with(ALIGN, (align.max(UNIT) / UNIT).ilog2() as u8)
    }

    #[inline(always)]
    pub fn zeroed(self) -> Request {
        self.with(ZERO, 1)
    }

    /// `node` exists; `None` is the thread's own.
    #[inline(always)]
    pub fn on_node(self, node: Option<u8>) -> Request {
        self.with(NODE, node.map_or(0, |node| node + 1))
    }

    /// Has `tier` serve it if it can, in place of the backend's choice.
    #[inline(always)]
    pub fn for_tier(self, tier: Option<Tier>) -> Request {
        self.with(TIER, tier.map_or(0, |tier| tier as u8 + 1))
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
        self.wish(NODE).checked_sub(1)
    }

    #[inline(always)]
    pub fn tier(self) -> Option<Tier> {
        self.wish(TIER).checked_sub(1).map(|tier| Tier::ALL[usize::from(tier)])
    }

    #[inline(always)]
    fn wish(self, byte: u32) -> u8 {
        (self.wishes >> (8 * byte)) as u8
    }

    #[inline(always)]
    fn with(self, byte: u32, value: u8) -> Request {
        let others = self.wishes & !(0xff << (8 * byte));
        Request { wishes: others | u64::from(value) << (8 * byte), ..self }
    }
}
