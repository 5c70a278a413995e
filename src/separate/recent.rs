//! A heap's recently freed small blocks, by size. They spare most calls a search of SLOB's holes.
//!
//! Such a block has no header, so a second free is caught. It starts with the address of the next, and
//! a check on that under a secret.

use crate::block::{UNIT, header};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse, secret};

const MOST_UNITS: usize = 64;
/// They take up to this many bytes, and a share of those in live blocks.
const LEAST_ROOM: usize = 16 << 10;
const SHARE: usize = 16;

zeroed_struct! {
    /// They are used under their heap's lock.
    pub(super) struct Recent {
        first: [Plain<usize>; MOST_UNITS + 1],
        bytes: Plain<usize>,
    }
}

/// It fits the smallest block.
#[repr(C, packed)]
struct Start {
    next: usize,
    check: u32,
}

#[inline(always)]
fn check(block: usize, next: usize) -> u32 {
    // With the top bit set, it is no block's canary.
    secret::hash((block ^ next.rotate_left(17)) | 1 << 63) as u32
}

impl Recent {
    /// Takes a block of `units`, unless there is no room. The heap's spans have `live` bytes in use.
    ///
    /// # Safety
    /// The caller gives up the block, which is in one of them.
    #[inline(always)]
    pub unsafe fn put(&self, block: usize, units: usize, live: usize) -> bool {
        let has_room = self.bytes.get() < LEAST_ROOM + live / SHARE;
        let Some(first) = self.first.get(units).filter(|_| has_room) else { return false };
        // SAFETY: the caller's promise.
        unsafe {
            header::erase(block);
            (block as *mut Start)
                .write(Start { next: first.get(), check: check(block, first.get()) });
        }
        first.set(block);
        self.bytes.add(units * UNIT);
        true
    }

    /// A live block of `units`. Aborts if the program has written to it since it was freed.
    #[inline(always)]
    pub fn take(&self, units: usize) -> Option<usize> {
        let first = self.first.get(units).filter(|first| first.get() != 0)?;
        let block = first.get();
        // SAFETY: `put` has been given the block.
        let start = unsafe {
            header::write(block, units);
            (block as *const Start).read()
        };
        if start.check != check(block, start.next) {
            misuse(Misuse::CorruptList, block);
        }
        first.set(start.next);
        self.bytes.sub(units * UNIT);
        Some(block)
    }

    /// Takes out all the blocks, each with its units.
    pub fn drain(&self) -> impl Iterator<Item = (usize, usize)> {
        (1..=MOST_UNITS)
            .flat_map(move |units| core::iter::from_fn(move || Some((self.take(units)?, units))))
    }

    /// For when the spans have gone.
    pub fn forget(&self) {
        self.first.iter().chain([&self.bytes]).for_each(|word| word.set(0));
    }
}
