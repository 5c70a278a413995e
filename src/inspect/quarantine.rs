//! Freed blocks wait here before the heap may reuse them, so that a late write or a second free
//! still finds the block that it meant. A ring for each range of sizes bounds the bytes held.

use crate::os::plain::Zeroed;
use crate::page::meta;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use once_cell::race::OnceRef;

/// For each ring, the size below which blocks go in it, and its length: at most 4 MiB a ring, but
/// for the last.
const RINGS: [(usize, usize); 5] =
    [(512, 8192), (4 << 10, 1024), (64 << 10, 64), (1 << 20, 8), (usize::MAX, 2)];

static SLOTS: OnceRef<[AtomicUsize; 8192 + 1024 + 64 + 8 + 2]> = OnceRef::new();
static HANDS: [AtomicUsize; RINGS.len()] = Zeroed::ZERO;

/// Takes in `block`, and returns the one that has waited longest in its ring.
#[inline]
pub fn exchange(block: usize, size: usize) -> Option<usize> {
    let Ok(slots) = SLOTS.get_or_try_init(|| meta::new().ok_or(())) else { return Some(block) };
    let ring = RINGS.iter().take_while(|ring| size >= ring.0).count();
    let first: usize = RINGS[..ring].iter().map(|ring| ring.1).sum();
    // Relaxed, and no read-modify-write: two threads on one slot only shorten a wait.
    let hand = HANDS[ring].load(Relaxed);
    HANDS[ring].store((hand + 1) & (RINGS[ring].1 - 1), Relaxed);
    if let Some(soon) = slots.get(first + hand + 4) {
        crate::os::arch::prefetch(soon.load(Relaxed).wrapping_sub(super::tag::LEAD));
    }
    // Release publishes the poison to the Acquire of the swap that takes the block out.
    Some(slots[first + hand].swap(block, AcqRel)).filter(|&oldest| oldest != 0)
}

/// Takes out every block.
pub fn drain() -> impl Iterator<Item = usize> {
    // As in `exchange`.
    SLOTS.get().into_iter().flatten().map(|slot| slot.swap(0, AcqRel)).filter(|&block| block != 0)
}
