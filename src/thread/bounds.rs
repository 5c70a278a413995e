//! Which calls a thread's fast paths above 1 KiB let in.

use crate::block::table;
use crate::magazine::MAX_LEN;
use crate::os::plain::{Plain, zeroed_struct};
use crate::settings::{LIVE, settings};

zeroed_struct! {
    /// Only the record's thread uses it.
    pub struct Bounds {
        largest_request: Plain<usize>,
        // That of the blocks on the thread's node.
        key: Plain<usize>,
    }
}

/// What `largest_request` is without the guard.
static UNGUARDED: Plain<usize> = Plain::zero();

impl Bounds {
    pub fn set(&self, node: usize) {
        let [(_, small_end), (_, medium_end)] = settings().tiers();
        // Without a medium tier, most requests would look in the magazines in vain.
        UNGUARDED.set(if medium_end > small_end { MAX_LEN } else { 0 });
        self.key.set(table::key(node));
        self.follow_settings();
    }

    /// The guard cannot count these calls, as it can SLUB's.
    #[inline]
    pub fn follow_settings(&self) {
        self.largest_request.set(if LIVE.guard.get() == 0 { UNGUARDED.get() } else { 0 });
    }

    /// Whether a request for `size` bytes is let in. They are then from 1 to [`MAX_LEN`].
    #[inline(always)]
    pub fn admit(&self, size: usize) -> bool {
        // SAFETY: only this thread writes it.
        size.wrapping_sub(1) < unsafe { self.largest_request.get_own() }
    }

    #[inline(always)]
    pub fn key(&self) -> usize {
        // SAFETY: only this thread writes it.
        unsafe { self.key.get_own() }
    }
}
