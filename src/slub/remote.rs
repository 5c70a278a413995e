//! The one word of a slab that threads share: its state, and the objects that threads other than
//! its owner have freed. The loom models compile this file as it is.

use crate::os::atomic::{AtomicU64, Ordering::*};

/// The link that ends a list.
pub const NIL: u16 = u16::MAX;

/// Writes the link inside a free object. Objects go by their offset in the slab.
pub trait Links {
    /// # Safety
    /// The caller holds `object`, which is free.
    unsafe fn link(&self, object: u16, next: u16);
}

/// Free objects, linked from `head` to `tail`. The link in `tail` is not yet meaningful.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Chain {
    pub head: u16,
    pub tail: u16,
    pub count: u16,
}

impl Chain {
    #[inline(always)]
    pub fn of(object: u16) -> Chain {
        Chain { head: object, tail: object, count: 1 }
    }
}

/// The outcome of [`Remote::free`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Freed {
    /// The chain is on the remote list.
    Pushed,
    /// The slab was full. It is now frozen for the caller, who keeps the chain.
    Adopted,
    /// These are the last objects of a listed slab: call again with the node's lock.
    NeedsLock,
    /// The slab is empty and frozen for the caller, who must take it off the node's list.
    Emptied,
}

/// What a slab is once its owner has let go.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Thawed {
    /// No owner and no list.
    Full,
    /// The caller must put it on the node's list before it drops that lock.
    Listed,
    /// Still frozen, and no object is in use.
    Empty,
}

// From bit 0: head (16), tail (16), count (14), objects not on the slab's own list (14), state (2).
const COUNT: u32 = 32;
const OUT: u32 = 46;
const FIELD: u64 = (1 << 14) - 1;
const LIST: u64 = (1 << OUT) - 1;
const STATE: u64 = 3 << 60;
const FROZEN: u64 = 0;
const FULL: u64 = 1 << 60;
const LISTED: u64 = 2 << 60;

fn chain(word: u64) -> Chain {
    Chain { head: word as u16, tail: (word >> 16) as u16, count: (word >> COUNT & FIELD) as u16 }
}

/// Zero is a frozen slab with no remote frees.
///
/// Every Release below pairs with the Acquire of whoever freezes the slab or collects its remote
/// list next. It publishes the links, the program's last writes to the freed objects and, when an
/// owner lets go, the owner's fields.
#[derive(Default)]
#[repr(transparent)]
pub struct Remote(AtomicU64);

impl Remote {
    /// The remote list, as a hint.
    pub fn peek(&self) -> Chain {
        // Relaxed: nothing is read through it.
        chain(self.0.load(Relaxed))
    }

    /// Whether a free would adopt the slab, as a hint.
    #[inline]
    pub fn is_full(&self) -> bool {
        // Relaxed: `free` decides.
        self.0.load(Relaxed) & STATE == FULL
    }

    /// Whether the slab has an owner, as a hint.
    #[inline]
    pub fn is_frozen(&self) -> bool {
        // Relaxed: nothing is read through it.
        self.0.load(Relaxed) & STATE == FROZEN
    }

    /// Whether the slab is on the node's list: exact under that list's lock, and otherwise a hint.
    #[inline]
    pub fn is_listed(&self) -> bool {
        // Relaxed: the lock orders the changes to and from this state.
        self.0.load(Relaxed) & STATE == LISTED
    }

    /// Frees objects of a slab that the caller does not own.
    ///
    /// # Safety
    /// The caller holds `objects`, which are free objects of the slab of `links`, and gives them up
    /// if they are `Pushed`.
    #[inline]
    pub unsafe fn free(&self, objects: Chain, links: &impl Links, has_node_lock: bool) -> Freed {
        // Relaxed, here and on failure: the exchange checks the value.
        let mut word = self.0.load(Relaxed);
        loop {
            let old = chain(word);
            let count = u64::from(old.count + objects.count) & FIELD;
            let (new, outcome) = match word & STATE {
                FULL => (FROZEN, Freed::Adopted),
                LISTED if count == word >> OUT & FIELD => match has_node_lock {
                    true => (FROZEN, Freed::Emptied),
                    false => return Freed::NeedsLock,
                },
                _ => {
                    // SAFETY: the caller's promise.
                    unsafe { links.link(objects.tail, old.head) };
                    let tail = if old.count == 0 { objects.tail } else { old.tail };
                    let list = u64::from(objects.head) | u64::from(tail) << 16 | count << COUNT;
                    (word & !LIST | list, Freed::Pushed)
                }
            };
            // Acquire for the two outcomes that freeze; Release for the push.
            match self.0.compare_exchange(word, new, AcqRel, Relaxed) {
                Ok(_) => return outcome,
                Err(seen) => word = seen,
            }
        }
    }

    /// Takes the remote list, and leaves the slab frozen. For the owner, or for a thread that has
    /// the node's lock and a slab from its list.
    #[inline]
    pub fn freeze_and_collect(&self) -> Option<Chain> {
        // Relaxed: a free that this misses stays on the list.
        if self.0.load(Relaxed) == FROZEN {
            return None;
        }
        // Acquire pairs with the Release in `free` and `unfreeze`.
        Some(chain(self.0.swap(FROZEN, Acquire))).filter(|list| list.count > 0)
    }

    /// Lets go of a slab with nothing on its own list, unless there are remote frees to collect.
    #[inline]
    pub fn unfreeze_if_full(&self) -> bool {
        // Release pairs with the Acquire in `free` that adopts the slab.
        self.0.compare_exchange(FROZEN, FULL, Release, Relaxed).is_ok()
    }

    /// Lets go of a slab, with the node's lock held. `out` objects are not on the slab's own list,
    /// and `has_own` says whether any are.
    pub fn unfreeze(&self, out: u16, has_own: bool) -> Thawed {
        // Acquire, here and on failure, pairs with the Release in `free`: an empty slab is reused.
        let mut word = self.0.load(Acquire);
        loop {
            let (new, outcome) = match chain(word).count {
                count if count == out => return Thawed::Empty,
                0 if !has_own => (FULL, Thawed::Full),
                _ => (word & LIST | u64::from(out) << OUT | LISTED, Thawed::Listed),
            };
            match self.0.compare_exchange(word, new, Release, Acquire) {
                Ok(_) => return outcome,
                Err(seen) => word = seen,
            }
        }
    }
}
