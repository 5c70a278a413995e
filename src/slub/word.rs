//! The word that the fast paths exchange, and the count that shows whether one is under way. The
//! loom models compile this file as it is.
//!
//! ```text
//!  63          43   42      30   29  28      16 15      0
//! | openings (21) | calls (13) |guard| count (13) | head (16) |
//! ```
//!
//! `head` is the offset of the first free object. `count` is the objects in use, less one unless
//! the slab may be kept empty, so that the free which would empty it borrows into the guard bit and
//! goes to the slow path. `openings` and `calls` together are the transaction id (tid): each
//! allocation adds to the one and each slow path to the other, so the word does not repeat.

use crate::os::atomic::{AtomicU8, AtomicU64, Ordering::*, light_fence, local_add};

pub const ONE_OBJECT: u64 = 1 << 16;
pub const ONE_CALL: u64 = 1 << 30;
const GUARD: u64 = 1 << 29;
const ONE_OPENING: u64 = 1 << 43;
const FIELD: u64 = (1 << 13) - 1;

/// After this many allocations from one slab, a free goes to the slow path. That is how a thread
/// that never misses comes to look at the clock.
const CALLS_PER_LOOK: u64 = 256;

/// A free whose new word has any of these bits goes to the slow path.
pub const STOPS_A_FREE: u64 = GUARD | ((FIELD & !(CALLS_PER_LOOK - 1)) * ONE_CALL);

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

    /// Each exchange adds one to this, be it an allocation or a free.
    #[inline(always)]
    fn exchanges(self) -> u8 {
        (2 * self.calls()).wrapping_sub(self.count().into()) as u8
    }
}

/// Counts the fast paths that have begun. `begun - word.exchanges()` of them are under way: they
/// have passed their last test, and may still read the slab and change the word, at any time.
///
/// Only the owner and its signal handlers write this count and the word. An unlocked exchange is a
/// load and then a store, even when it fails, and under an emulator any time may pass between the
/// two. So another thread could never be sure that a write of its own has held.
///
/// `AT` is its offset in the claim.
#[derive(Default)]
#[repr(transparent)]
pub struct Begun<const AT: usize>(AtomicU8);

// SAFETY: an integer.
unsafe impl<const AT: usize> crate::os::plain::Zeroed for Begun<AT> {}

impl<const AT: usize> Begun<AT> {
    /// Comes before a fast path's last test, which is the one that a reclaimer can make fail.
    #[inline(always)]
    pub fn begin(&self) {
        local_add::<AT, 1>(&self.0);
        // Pairs with the reclaimer's heavy fence: it sees the count, or the test sees its store.
        light_fence();
    }

    /// For a fast path that has begun and changes nothing.
    #[inline(always)]
    pub fn give_up(&self) {
        local_add::<AT, -1>(&self.0);
    }

    /// For the owner, whose claim is closed: replaces the word `old` by `new`, and says whether
    /// its signal handler has interrupted a fast path.
    #[inline(always)]
    pub fn replace(&self, word: &AtomicU64, old: Word, new: Word) -> bool {
        // Relaxed: the owner's mark orders these with a reclaimer's loads.
        let under_way = self.0.load(Relaxed).wrapping_sub(old.exchanges());
        word.store(new.0, Relaxed);
        self.0.store(under_way.wrapping_add(new.exchanges()), Relaxed);
        under_way != 0
    }

    /// For a reclaimer, a heavy fence after it has made the last test fail: whether `word` is
    /// final.
    pub fn is_settled(&self, word: &AtomicU64) -> bool {
        // Acquire pairs with the Release of a free's exchange, which follows its link.
        let word = Word(word.load(Acquire));
        // Relaxed: the fence has made every count visible that can still lead to an exchange.
        self.0.load(Relaxed) == word.exchanges()
    }
}
