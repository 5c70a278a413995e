//! One magazine: a last-in, first-out list of free blocks of about one length, linked through them.

use crate::block::{Measured, Source, UNIT, mark};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse};

/// A free block in one word; zero is no block.
///
/// ```text
///  63           20 19  18 17    16 15        0
/// | address / 16  | zero | source | last unit |
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed(pub(super) usize);

impl Packed {
    const ADDRESS_AT: u32 = u16::BITS;
    const ZERO_BITS: usize = (UNIT - Source::COUNT) << Packed::ADDRESS_AT;

    /// The block is at most `MAX_LEN` long.
    #[inline(always)]
    pub fn new(block: Measured) -> Packed {
        let place = block.address + block.source.index();
        Packed(place << Packed::ADDRESS_AT | block.last)
    }

    /// Whether it is a block that has the unit `last`.
    #[inline(always)]
    pub fn has(self, last: usize) -> bool {
        if last == 0 { self.0 != 0 } else { self.0 as u16 >= last as u16 }
    }

    #[inline(always)]
    pub fn unpack(self) -> Measured {
        let place = self.0 >> Packed::ADDRESS_AT;
        Measured {
            address: place & !(UNIT - 1),
            last: usize::from(self.0 as u16),
            source: Source::from_bits(place),
        }
    }
}

/// Only the shortest block with a header has none.
#[inline(always)]
pub(super) fn has_room_for_seal(block: Measured) -> bool {
    block.last != 0
}

zeroed_struct! {
    /// Each block starts with the packed form of the one below it, under a seal. Only the one thread that holds
    /// the magazine reads or writes it.
    pub struct Magazine {
        top: Plain<usize>,
    }
}

impl Magazine {
    #[inline(always)]
    pub fn top(&self) -> Packed {
        // SAFETY: the caller holds the magazine.
        Packed(unsafe { self.top.get_own() })
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.top().0 == 0
    }

    /// Whether `block`, which is for this magazine, is in any thread's cache. One without a seal is noticed
    /// only on top.
    #[inline(always)]
    pub fn may_have(&self, block: Measured) -> bool {
        if has_room_for_seal(block) {
            // SAFETY: the block is this long.
            unsafe { mark::link(block.address) }.is_some()
        } else {
            self.top() == Packed::new(block)
        }
    }

    /// Puts a block on top.
    ///
    /// # Safety
    /// The caller gives up the block.
    #[inline(always)]
    pub unsafe fn push(&self, block: Measured) {
        // SAFETY: the caller's promise, and every block has room for a word.
        unsafe {
            match has_room_for_seal(block) {
                true => mark::seal(block.address, self.top().0),
                false => (block.address as *mut usize).write(self.top().0),
            }
        }
        self.top.set(Packed::new(block).0);
    }

    /// Takes off the top block, unless a write to it has damaged its link.
    ///
    /// # Safety
    /// There is one, and it is `top`.
    #[inline(always)]
    pub unsafe fn remove(&self, top: Measured) -> bool {
        // SAFETY: `push` wrote a link into this block, which has been ours since.
        unsafe {
            let next = (top.address as *const usize).read();
            if has_room_for_seal(top) {
                if mark::link(top.address).is_none() {
                    return false;
                }
                mark::clear(top.address);
            } else if next & Packed::ZERO_BITS != 0 {
                return false;
            }
            self.top.set(next);
        }
        true
    }

    /// Takes off the top block. Aborts if its link is damaged.
    pub fn pop(&self) -> Option<Measured> {
        if self.is_empty() {
            return None;
        }
        let top = self.top().unpack();
        // SAFETY: the magazine is not empty.
        if !unsafe { self.remove(top) } {
            misuse(Misuse::CorruptList, top.address);
        }
        Some(top)
    }
}
