//! What tells a freed block from a live one: its second word, for as long as it is on a free list or
//! in a cache. That is a secret mixed with the block's address, so a live block has it by a chance of one
//! in 2^64, and not from any copy. Each path that hands a block out takes it away.
//!
//! In a medium or large block it is a *seal*: it covers the first word too, which is the link to the next.
//! The two have different secrets, since the pages of an empty slab keep their marks for whoever comes next.
//!
//! # Safety
//! Each function takes a block of 16 bytes or more. Those that write take one that the caller holds.
#![allow(clippy::missing_safety_doc)]

use crate::os::{Misuse, misuse, secret};

#[inline(always)]
fn words(block: usize) -> *mut [usize; 2] {
    block as *mut [usize; 2]
}

#[inline(always)]
fn mark_for(block: usize) -> usize {
    block ^ secret::for_marks()
}

#[inline(always)]
pub unsafe fn is_set(block: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*words(block))[1] == mark_for(block) }
}

#[inline(always)]
pub unsafe fn set(block: usize) {
    // SAFETY: the caller's promise.
    unsafe { (*words(block))[1] = mark_for(block) }
}

/// Takes away a mark or a seal.
#[inline(always)]
pub unsafe fn clear(block: usize) {
    // SAFETY: the caller's promise.
    unsafe { (*words(block))[1] = 0 }
}

/// The same, and the link too.
#[inline(always)]
pub unsafe fn wipe(block: usize) {
    // SAFETY: the caller's promise.
    unsafe { *words(block) = [0; 2] }
}

#[inline(always)]
pub unsafe fn seal(block: usize, link: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        (*words(block))[0] = link;
        (*words(block))[1] = block ^ secret::for_seals() ^ link;
    }
}

/// The link of a block whose seal is whole.
#[inline(always)]
pub unsafe fn link(block: usize) -> Option<usize> {
    // SAFETY: the caller's promise.
    let [link, seal] = unsafe { *words(block) };
    (seal ^ link == block ^ secret::for_seals()).then_some(link)
}

/// Aborts if the block has a mark or, unless it `is_slubs`, a seal.
#[inline(always)]
pub unsafe fn check_live(block: usize, is_slubs: bool) {
    // SAFETY: the caller's promise.
    if unsafe { if is_slubs { is_set(block) } else { link(block).is_some() } } {
        misuse(Misuse::DoubleFree, block);
    }
}
