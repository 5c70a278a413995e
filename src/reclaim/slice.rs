//! The time that one call may spend on cleaning up.

use crate::os::sys::now_us;

/// No piece of work starts unless it is likely to end by then.
const SLICE_US: u64 = 450;
/// What the usual piece takes at most: a slab, a span, or a few dozen blocks.
pub const PIECE_US: u64 = 70;
/// What the kernel takes to split a huge page.
pub const SPLIT_US: u64 = 190;
/// Ends a slice if the clock has failed.
const MOST_PIECES: usize = 4096;

/// It begins when it is first asked, so that a call with nothing to do reads no clock.
#[derive(Default)]
pub struct Slice {
    began: Option<u64>,
    spent: u64,
    pieces: usize,
}

impl Slice {
    /// Whether a piece of work that may take `us` fits in.
    pub fn has_room_for(&mut self, us: u64) -> bool {
        let now = now_us();
        self.spent = now.wrapping_sub(*self.began.get_or_insert(now));
        self.pieces += 1;
        self.had_room_for(us)
    }

    /// The same, as of the last question.
    pub fn had_room_for(&self, us: u64) -> bool {
        self.spent <= SLICE_US - us && self.pieces <= MOST_PIECES
    }

    /// As of the last question.
    pub fn spent_us(&self) -> u64 {
        self.spent
    }
}
