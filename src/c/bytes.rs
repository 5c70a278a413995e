//! The totals, as the peers' interfaces divide them.

use super::info::mallinfo2;
use crate::inspect::totals;
use crate::os::sys::page_size;
use crate::page::{self, meta};
use crate::settings::modes::{self, LIBC};
use core::sync::atomic::Ordering::Relaxed;

/// The heap's bytes, in jemalloc's terms.
#[derive(Clone, Copy, Default)]
pub struct Bytes {
    pub allocated: usize,
    pub active: usize,
    pub dirty: usize,
    pub metadata: usize,
    pub retained: usize,
}

pub fn bytes() -> Bytes {
    if modes::any(LIBC) {
        let info = mallinfo2();
        let allocated = info.uordblks + info.hblkhd;
        return Bytes {
            allocated,
            active: allocated.next_multiple_of(page_size()),
            dirty: info.fordblks,
            metadata: 0,
            retained: 0,
        };
    }
    let (totals, dirty) = (totals::read().0, page::usage().dirty);
    let active =
        totals.resident.saturating_sub(dirty).max(totals.allocated).next_multiple_of(page_size());
    let retained = totals.mapped.saturating_sub(active + dirty);
    Bytes {
        allocated: totals.allocated,
        active,
        dirty,
        metadata: meta::MAPPED.load(Relaxed),
        retained,
    }
}

impl Bytes {
    pub fn resident(self) -> usize {
        self.active + self.dirty
    }
}
