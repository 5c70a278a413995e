//! What lies behind the program's bytes:
//!
//! ```text
//! | the program's bytes | canary (up to 8) | zeroes | trailer (8) |
//! ```
//!
//! The trailer has the length of what lies between, and a hash of that and the address. Both begin with a
//! byte above 127, so an overflow by a letter or a NUL always shows.
//!
//! # Safety
//! Each function takes a block that has `room` bytes, and that the caller holds.
#![allow(clippy::missing_safety_doc)]

use crate::os::{Misuse, misuse, secret};

pub const TRAILER: usize = size_of::<usize>();
/// The most bytes between the size and the trailer.
pub const MOST_SLACK: usize = (1 << (usize::BITS - HASH_BITS)) - 1;
const HASH_BITS: u32 = 38;
const HIGH_BYTE: usize = 0x80;

/// The canary and the trailer.
#[inline(always)]
fn words(block: usize, slack: usize) -> (usize, usize) {
    let hash = secret::hash(block ^ slack << HASH_BITS);
    (
        hash.rotate_left(u32::BITS) | HIGH_BYTE,
        (slack << HASH_BITS) | (hash % (1 << HASH_BITS)) | HIGH_BYTE,
    )
}

#[inline(always)]
fn word(address: usize) -> *mut usize {
    address as *mut usize
}

/// Makes the block one of `size` bytes. There is room for the trailer behind them.
#[inline(always)]
pub unsafe fn write(block: usize, room: usize, size: usize) {
    let (canary, trailer) = words(block, room - TRAILER - size);
    // SAFETY: the caller's promise. The trailer goes over any part of the canary that does not fit.
    unsafe {
        word(block + size).write_unaligned(canary);
        word(block + room - TRAILER).write_unaligned(trailer);
    }
}

/// The size of a live block. Aborts if it is free, or has been written past its end.
#[inline(always)]
pub unsafe fn read(block: usize, room: usize) -> usize {
    // SAFETY: the caller's promise.
    let found = unsafe { word(block + room - TRAILER).read_unaligned() };
    let slack = found >> HASH_BITS;
    let (canary, trailer) = words(block, slack);
    if found != trailer || slack > room - TRAILER {
        // The trailer of the shortest blocks is where a slab has its mark.
        // SAFETY: the block is that long.
        let is_free =
            found == 0 || room == 2 * TRAILER && unsafe { crate::block::mark::is_set(block) };
        misuse(if is_free { Misuse::DoubleFree } else { Misuse::Overflow }, block);
    }
    let (size, whole) = (room - TRAILER - slack, slack >= TRAILER);
    let mask = if whole { usize::MAX } else { (1 << (8 * slack)) - 1 };
    // SAFETY: the word ends with the trailer at the latest.
    if (unsafe { word(block + size).read_unaligned() } ^ canary) & mask != 0 {
        misuse(Misuse::Overflow, block);
    }
    size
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
