//! The holders of free memory other than threads and the page allocator.

use super::slice::{PIECE_US, SPLIT_US, Slice};
use crate::budget::{InHugePage, Scan, Shrinker};
use crate::os::plain::{Plain, zeroed_struct};
use crate::slab::general;
use crate::thread::reserve;
use crate::{genalloc, magazine, separate, slob, slub};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// These pass free blocks and slabs on, and so cost no page fault.
pub const CACHES: &[Shrinker] = &[magazine::shrink_depot, general::reap, reserve::shrink];
/// These return the free pages inside slabs, spans and chunks.
pub const RUNS: &[Shrinker] =
    &[slob::shrink, slub::shrink, general::shrink, genalloc::shrink, separate::shrink];

/// The number of a new pass; never zero.
pub fn next_pass() -> u32 {
    static PASSES: AtomicU32 = AtomicU32::new(0);
    // Relaxed: it only has to differ.
    PASSES.fetch_add(1, Relaxed).wrapping_add(1).max(1)
}

zeroed_struct! {
    /// A pass over some shrinkers, which can stop and go on.
    pub struct Pass {
        // Zero if none is under way.
        number: Plain<u32>,
        spares_huge_pages: Plain<bool>,
        shrinker: Plain<usize>,
        cursor: Plain<usize>,
    }
}

impl Pass {
    /// Starts it, unless the last one is still under way.
    pub fn start(&self, spares_huge_pages: bool) {
        if !self.is_under_way() {
            self.number.set(next_pass());
            self.spares_huge_pages.set(spares_huge_pages);
            self.shrinker.set(0);
            self.cursor.set(0);
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.number.get() != 0
    }

    /// Goes on with it for as long as `slice` lasts.
    pub fn go_on(&self, shrinkers: &[Shrinker], everything: bool, slice: &mut Slice) {
        while slice.has_room_for(PIECE_US) {
            let in_huge_page = if self.spares_huge_pages.get() {
                InHugePage::Spare
            } else if slice.had_room_for(PIECE_US + SPLIT_US) {
                InHugePage::Split
            } else {
                InHugePage::Stop
            };
            if !self.step(shrinkers, everything, in_huge_page) {
                return;
            }
        }
    }

    /// Does a small piece of the work, and says whether to go on.
    fn step(&self, shrinkers: &[Shrinker], everything: bool, in_huge_page: InHugePage) -> bool {
        while self.is_under_way() {
            let Some(shrinker) = shrinkers.get(self.shrinker.get()) else { break };
            let mut scan = Scan {
                pass: self.number.get(),
                everything,
                in_huge_page,
                has_stopped: Default::default(),
                cursor: self.cursor.get(),
            };
            let worked = shrinker(&mut scan);
            self.cursor.set(if worked { scan.cursor } else { 0 });
            if worked {
                return !scan.has_stopped.get();
            }
            self.shrinker.add(1);
        }
        self.number.set(0);
        false
    }
}

/// Has `shrinkers` give up all that is free, now.
pub fn shrink_all(shrinkers: &[Shrinker]) {
    let pass: Pass = crate::os::plain::Zeroed::ZERO;
    pass.start(false);
    while pass.step(shrinkers, true, InHugePage::Split) {}
}
