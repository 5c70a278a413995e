//! What a caller asks of the heap.

use crate::block::UNIT;
use crate::settings::Tier;

#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// A power of two, a unit or more.
    pub align: usize,
    pub zero: bool,
    /// A node that exists, or `None` for the thread's own.
    pub node: Option<u8>,
    /// The tier that is to serve it if it can, in place of the backend's choice.
    pub tier: Option<Tier>,
}

impl Request {
    #[inline(always)]
    pub const fn new(size: usize) -> Request {
        Request { size, align: UNIT, zero: false, node: None, tier: None }
    }

    #[inline(always)]
    pub fn aligned(size: usize, align: usize) -> Request {
        Request { align: align.max(UNIT), ..Request::new(size) }
    }
}
