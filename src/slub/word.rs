//! The word that the fast paths exchange. The loom models compile this file as it is.
//!
//! ```text
//!  63          44   43  42      30   29  28      16 15      0
//! | openings (20) |shut| calls (13) |guard| count (13) | head (16) |
//! ```
//!
//! `head` is the offset of the first free object. `count` is the objects in use, less one unless
//! the slab may be kept empty, so that the free which would empty it borrows into the guard bit and
//! goes to the slow path. `openings` and `calls` together are the transaction id (tid): each
//! allocation adds to the one and each slow path to the other, so the word does not repeat.

use crate::os::atomic::{AtomicU64, Ordering::Relaxed};

pub const ONE_OBJECT: u64 = 1 << 16;
pub const ONE_CALL: u64 = 1 << 30;
const GUARD: u64 = 1 << 29;
const SHUT: u64 = 1 << 43;
const ONE_OPENING: u64 = 1 << 44;
const FIELD: u64 = (1 << 13) - 1;

/// After this many allocations from one slab, a free goes to the slow path. That is how a thread
/// that never misses comes to look at the clock.
const CALLS_PER_LOOK: u64 = 256;

/// A free whose new word has any of these bits goes to the slow path.
pub const STOPS_A_FREE: u64 = GUARD | SHUT | ((FIELD & !(CALLS_PER_LOOK - 1)) * ONE_CALL);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(pub u64);

impl Word {
    #[inline(always)]
    pub fn head(self) -> u16 {
        self.0 as u16
    }

    #[inline(always)]
    pub fn count(self) -> u16 {
        ((self.0 / ONE_OBJECT) & FIELD) as u16
    }

    /// The fast allocations since the claim was opened.
    #[inline(always)]
    pub fn calls(self) -> usize {
        ((self.0 / ONE_CALL) & FIELD) as usize
    }

    /// The first word of the next opening.
    #[inline(always)]
    pub fn reopened(self, head: u16, count: u16) -> Word {
        let openings = (self.0 | (ONE_OPENING - 1)).wrapping_add(1);
        Word(openings | (u64::from(count) * ONE_OBJECT) | u64::from(head))
    }
}

// Taking a word from a thread that may be anywhere in a fast path has three steps: `shut`, a grace
// period, and `seal`. The owner's exchange is a load and then a store, so one that is executing at
// the very moment of `shut` can store over it. But an instruction is not interrupted halfway, so
// the grace period outlasts it. If the bit is still there afterwards, every exchange still to come
// expects a word without it, and fails. Relaxed: the grace period orders the rest.

/// Makes the fast paths that are under way fail. The caller has already made new ones miss.
pub fn shut(word: &AtomicU64) {
    word.fetch_or(SHUT, Relaxed);
}

/// Whether `shut` has held, so that the word is the caller's. On AArch64, where loads pass each
/// other, a `malloc` may have read the shut word and an old limit; the change of tid stops that one
/// too.
pub fn seal(word: &AtomicU64) -> bool {
    let sealed = |word: u64| (word & SHUT != 0).then(|| word.wrapping_add(ONE_OPENING));
    word.fetch_update(Relaxed, Relaxed, sealed).is_ok()
}
