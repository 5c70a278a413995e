//! Under the hardened backend, a free object has only zeroes. One that another thread has freed to its
//! slab has a link and a mark too, until the owner puts it in the free map. So that a write to the link
//! shows, its complement follows it.
//!
//! # Safety
//! Each function that is unsafe takes free objects that the caller holds.
#![allow(clippy::missing_safety_doc)]

use crate::block::{UNIT, mark};
use crate::os::{Misuse, misuse};
use crate::page;
use core::ops::Range;

#[inline(always)]
fn words(object: usize) -> *mut [usize; 2] {
    object as *mut [usize; 2]
}

/// The link to `next`, with its complement. All but the fast path of `free` write this.
#[inline(always)]
pub(super) fn link_to(next: u16) -> u32 {
    u32::from(next) | u32::from(!next) << u16::BITS
}

#[inline(always)]
fn is_link(word: usize) -> bool {
    word >> u16::BITS == usize::from(!(word as u16))
}

/// Takes the link and the mark out of an object, and gives the link, if both are whole.
#[inline(always)]
pub(super) unsafe fn unlink(object: usize) -> Option<u16> {
    // SAFETY: the caller's promise.
    unsafe {
        let link = (*words(object))[0];
        (mark::is_set(object) && is_link(link)).then(|| {
            mark::wipe(object);
            link as u16
        })
    }
}

/// Aborts unless the object has zeroes where its link and its mark are to go.
#[inline(always)]
pub(super) unsafe fn check_unlinked(object: usize) {
    // SAFETY: the caller's promise.
    let [link, second] = unsafe { *words(object) };
    if link | second != 0 {
        misuse(Misuse::WriteAfterFree, object);
    }
}

/// Aborts unless the object starts with zeroes, a link and a mark, or some of each.
#[inline]
pub(super) unsafe fn check_start(object: usize) {
    // SAFETY: the caller's promise.
    let ([link, second], is_marked) = unsafe { (*words(object), mark::is_set(object)) };
    if link != 0 && !is_link(link) || second != 0 && !is_marked {
        misuse(Misuse::WriteAfterFree, object);
    }
}

/// Aborts if the program has written to the object, which has `size` bytes.
pub(super) unsafe fn check(object: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        check_start(object);
        page::check_erased(object + UNIT..object + size);
    }
}

/// Takes the links and the marks out of the `objects`, which have `size` bytes each. Any that is
/// spoilt stays, for whoever checks the pages next.
#[cold]
pub(super) unsafe fn unlink_all(objects: Range<usize>, size: usize) {
    let mut object = objects.start;
    while object < objects.end {
        // SAFETY: the caller's promise. One whose page has been returned is only read, and the last
        // to be freed may not have been linked.
        unsafe {
            let link = (*words(object))[0];
            if mark::is_set(object) && (is_link(link) || link == 0) {
                mark::wipe(object);
            }
        }
        object += size;
    }
}
