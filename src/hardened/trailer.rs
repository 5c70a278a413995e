//! What lies behind the program's bytes:
//!
//! ```text
//! | the program's bytes | canary (up to 8) | zeroes | trailer (8) |
//! ```
//!
//! The canary is a hash of the address. The trailer is the same, with the length of the *slack*
//! before it mixed into its high bits. Both begin with a byte above 127, so an overflow by a letter
//! or a NUL always shows.
//!
//! # Safety
//! Each function takes a block that has `room` bytes, and that the caller holds.
#![allow(clippy::missing_safety_doc)]

use crate::block::mark;
use crate::os::{Misuse, misuse, secret};

pub const TRAILER: usize = size_of::<usize>();
/// The most bytes between the size and the trailer.
pub const MOST_SLACK: usize = (1 << (usize::BITS - SLACK_AT)) - 1;
const SLACK_AT: u32 = 38;

/// The bits of the canary that fit in a slack of so many bytes.
static FITTING: [usize; TRAILER + 1] = {
    let (mut masks, mut bytes) = ([usize::MAX; TRAILER + 1], 0);
    while bytes < TRAILER {
        masks[bytes] = (1 << (8 * bytes)) - 1;
        bytes += 1;
    }
    masks
};

#[inline(always)]
fn canary(block: usize) -> usize {
    secret::hash(block) | 0x80
}

#[inline(always)]
fn word(address: usize) -> *mut usize {
    address as *mut usize
}

/// Makes the block one of `size` bytes. There is room for the trailer behind them.
#[inline(always)]
pub unsafe fn write(block: usize, room: usize, size: usize) {
    let (canary, slack) = (canary(block), room - TRAILER - size);
    // SAFETY: the caller's promise. The trailer goes over any part of the canary that does not fit.
    unsafe {
        word(block + size).write_unaligned(canary);
        word(block + room - TRAILER).write_unaligned(canary ^ slack << SLACK_AT);
    }
}

/// The size of a live block. Aborts if it is free, or its trailer has been overrun.
#[inline(always)]
pub unsafe fn size(block: usize, room: usize) -> usize {
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn report(block: usize, room: usize) -> ! {
        // SAFETY: the caller's promise. The shortest blocks have their trailer where a slab has its mark.
        let is_free = unsafe {
            word(block + room - TRAILER).read_unaligned() == 0
                || room == 2 * TRAILER && mark::is_set(block)
        };
        misuse(if is_free { Misuse::DoubleFree } else { Misuse::Overflow }, block)
    }
    // SAFETY: the caller's promise.
    unsafe {
        // A wrong bit of the hash makes it too long.
        let slack =
            (word(block + room - TRAILER).read_unaligned() ^ canary(block)).rotate_right(SLACK_AT);
        if slack > room - TRAILER || room > MOST_SLACK && slack > MOST_SLACK {
            report(block, room);
        }
        room - TRAILER - slack
    }
}

/// The same, and it aborts too if the canary has been overrun.
#[inline(always)]
pub unsafe fn check(block: usize, room: usize) -> usize {
    // SAFETY: the caller's promise, and the canary's word ends with the trailer at the latest.
    unsafe {
        let size = size(block, room);
        let changed = word(block + size).read_unaligned() ^ canary(block);
        if changed & FITTING[(room - TRAILER - size).min(TRAILER)] != 0 {
            misuse(Misuse::Overflow, block);
        }
        size
    }
}

/// Undoes [`write`].
#[inline(always)]
pub unsafe fn erase(block: usize, room: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        word(block + size).write_unaligned(0);
        word(block + room - TRAILER).write_unaligned(0);
    }
}

/// Whether a block of `old` bytes may stay where it is for `size`: it has the room, and is not left
/// with far too much.
#[inline(always)]
pub fn suits(room: usize, old: usize, size: usize) -> bool {
    (room - TRAILER).checked_sub(size).is_some_and(|slack| {
        slack <= MOST_SLACK && (size >= old || slack <= (size / 8).max(4 * TRAILER))
    })
}

/// Aborts if the program has `claimed` another size than `size` for the block.
#[inline(always)]
pub fn check_claim(block: usize, size: usize, claimed: Option<usize>) {
    if claimed.is_some_and(|claimed| claimed != size) {
        misuse(Misuse::WrongSize, block);
    }
}
