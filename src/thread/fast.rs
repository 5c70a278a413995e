//! What the fast paths read of a thread. A thread-local word leads to that part of its record, or
//! to a stand-in that lets nothing in. So one test says both that a path is open and that a call is
//! for it.

use super::bounds::Bounds;
use super::reach::{Mark, Reach};
use super::record::Thread;
use crate::block::{Measured, UNIT, last_unit, table};
use crate::os::opaque;
use crate::os::plain::Zeroed;
use crate::slub;
use core::mem::offset_of;

/// Proof that the calling thread has its record to itself: its signal handlers and the reclaimer
/// keep out. It may touch nothing else of the allocator's.
pub struct InRecord(&'static Thread);

impl InRecord {
    /// For the record's thread, which is outside. `None` if the reclaimer wants the record, or if
    /// `number` is zero.
    #[inline(always)]
    pub(super) fn enter(thread: &'static Thread, number: usize) -> Option<InRecord> {
        thread.reach.enter_unless_zero(Mark::InRecord, number as u64).then(|| InRecord(thread))
    }
}

impl core::ops::Deref for InRecord {
    type Target = Thread;
    #[inline(always)]
    fn deref(&self) -> &Thread {
        self.0
    }
}

impl Drop for InRecord {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.reach.leave()
    }
}

/// Either `CLOSED`, or the start of the calling thread's record.
#[repr(C)]
pub struct FastPaths {
    reach: Reach,
    bounds: Bounds,
    // As in the record, where they start a `slub::Local`.
    _aligned: [slub::Local; 0],
    pub slub: slub::FastPaths,
}

const _: () = assert!(
    offset_of!(Thread, bounds) == offset_of!(FastPaths, bounds)
        && offset_of!(Thread, slub.fast) == offset_of!(FastPaths, slub)
        && offset_of!(FastPaths, slub) == slub::DIRECT_AT
);

/// For a thread that must take the slow path for everything. Nothing writes it.
pub(super) static CLOSED: FastPaths = FastPaths {
    // SAFETY: two atomic words, in this order: no request, and the mark.
    reach: unsafe { core::mem::transmute::<[u64; 2], Reach>([0, Mark::Inside as u64]) },
    bounds: Zeroed::ZERO,
    _aligned: [],
    slub: slub::FastPaths::closed(),
};

impl FastPaths {
    /// Enters the thread's record, unless `number`, which is below 2^16, is zero.
    #[inline(always)]
    fn enter(&self, number: usize) -> Option<InRecord> {
        // SAFETY: only this thread writes its mark, and nobody that of `CLOSED`.
        if !unsafe { self.reach.is_owner_outside() } {
            return None;
        }
        let record = core::ptr::with_exposed_provenance::<Thread>(core::ptr::from_ref(self).addr());
        // SAFETY: so it is not `CLOSED`, and records are never freed.
        InRecord::enter(unsafe { &*record }, number)
    }

    /// Enters the thread's record, if its magazines may serve a request for `size` bytes, and gives
    /// their last unit. That is not 0, and is below 2^16.
    #[inline(always)]
    pub fn enter_for_request(&self, size: usize) -> Option<(InRecord, usize)> {
        if !self.bounds.admit(size) {
            return None;
        }
        let last = opaque(last_unit(size));
        Some((self.enter(last)?, last))
    }

    /// Enters the thread's record, if its magazines may take the block at `address`, which may be
    /// any address.
    #[inline(always)]
    pub fn enter_for_block(&self, address: usize) -> Option<(InRecord, Measured)> {
        let block = table::find(address, self.bounds.key())?;
        Some((self.enter(block.last)?, block))
    }

    /// The length of such a block.
    #[inline(always)]
    pub fn length_of(&self, address: usize) -> Option<usize> {
        let len = table::find(address, self.bounds.key())?.len();
        (len > UNIT && self.reach.is_outside()).then_some(len)
    }
}
