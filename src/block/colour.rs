//! Where in its first page a block with a run of its own starts.
//!
//! Arrays that start at the same offset in their pages compete for one set of the processor's
//! cache, so a loop over many of them misses at each step. Each block therefore starts at another
//! cache line, its *colour*, as far as the slack in its last page allows. Where that is too little,
//! the run is *padded* with one more page, unless that page would matter.

use crate::os::align_up;
use crate::os::notes::notes;
use crate::os::sys::page_size;
use crate::page::STEP;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const LINE: usize = 64;
/// With this many colours, 64 arrays have about four to a set, and a set has eight ways or more.
const ENOUGH: usize = 16;
/// A block of fewer pages is never padded. One of more always may be, for under 2% of its size.
const NEVER_BELOW: usize = 4;
const ALWAYS_FROM: usize = 64;
/// Of those between, this many at a time may be padded.
const RATION: usize = 128;

/// The live blocks that have had their page from the ration. Relaxed: it guards no data.
static RATIONED: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub struct Colour {
    /// Less than 4 KiB, so that the block starts where the map leads to its run.
    pub offset: usize,
    /// The holder must [`give_back`] its page of the ration.
    pub is_rationed: bool,
}

/// The colour of a block of `len` bytes that is aligned to `align`. `turn` counts the caller's
/// blocks.
pub fn choose(len: usize, align: usize, turn: usize) -> Colour {
    let step = align.max(LINE);
    let all = (STEP / step).max(1);
    let mut colours = all.min((align_up(len, page_size()) - len) / step + 1);
    let mut is_rationed = false;
    if colours < all.min(ENOUGH) && len >= NEVER_BELOW * page_size() {
        let is_cheap = len >= ALWAYS_FROM * page_size();
        is_rationed = !is_cheap && take_from_ration();
        if is_cheap || is_rationed {
            colours = all;
        }
    }
    // Multiples of the golden ratio are spread evenly, even if only every second or third is an
    // array.
    let fraction = (turn as u32).wrapping_mul(0x9e37_79b9) as usize;
    Colour { offset: ((fraction * colours) >> u32::BITS) * step, is_rationed }
}

fn take_from_ration() -> bool {
    RATIONED.fetch_update(Relaxed, Relaxed, |taken| (taken < RATION).then_some(taken + 1)).is_ok()
}

pub fn give_back() {
    // For taking it too.
    (0..2).for_each(|_| notes().count_central_write());
    RATIONED.fetch_sub(1, Relaxed);
}
