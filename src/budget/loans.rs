//! The part of the process's budget that is lent to caches. The reclaimer says how large it is.

use crate::os::notes::notes;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The reclaimer lends between these amounts, however many threads there are. With many CPUs,
/// the most is the least for each.
pub const MIN_LENDABLE: usize = 16 << 20;
pub const MAX_LENDABLE: usize = 256 << 20;
/// More than this is lent only beside live blocks, so the reclaimer hears of each such loan.
pub const FIRM_LENDABLE: usize = 40 << 20;

zeroed_struct! {
    #[repr(align(64))]
    pub struct Budget {
        // Relaxed: it guards no data.
        lent: AtomicUsize,
        // How far the reclaimer has raised the amount above the least.
        raised: Plain<usize>,
        // Caches have lately gone without loans, so the reclaimer wants to hear of their misses.
        is_short: Plain<bool>,
    }
}

pub static BUDGET: Budget = Zeroed::ZERO;

impl Budget {
    pub fn lent(&self) -> usize {
        self.lent.load(Relaxed)
    }

    pub fn lendable(&self) -> usize {
        MIN_LENDABLE + self.raised.get()
    }

    pub(super) fn is_raised(&self) -> bool {
        self.raised.get() > 0
    }

    pub fn set_terms(&self, bytes: usize, is_short: bool) {
        if is_short != self.is_short.get() {
            self.is_short.set(is_short);
        }
        if bytes != self.lendable() {
            self.raised.set(bytes - MIN_LENDABLE);
        }
    }

    #[inline]
    pub(super) fn note_miss(&self, bytes: usize) {
        if self.is_short.get() {
            notes().missed.add(bytes);
        }
    }

    /// Lends `bytes` if that leaves `spare` bytes for others.
    pub(super) fn lend(&self, bytes: usize, spare: usize) -> bool {
        let more = |lent: usize| Some(lent + bytes).filter(|lent| lent + spare <= self.lendable());
        let Ok(before) = self.lent.fetch_update(Relaxed, Relaxed, more) else { return false };
        notes().count_central_write();
        notes().borrowed.add(if before + bytes > FIRM_LENDABLE { bytes } else { 0 });
        true
    }

    pub(super) fn repay(&self, bytes: usize) {
        notes().count_central_write();
        self.lent.fetch_sub(bytes, Relaxed);
    }
}
