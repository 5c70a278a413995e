//! Object caches, with debugging: a checked object is a block of its own, constructed for each use.

use super::{Block, failed};
use crate::heap::{self, Mode, ObjectCache};
use crate::inspect::debug;

#[inline(always)]
pub fn alloc(cache: &'static ObjectCache, node: Option<u8>) -> Block {
    #[inline(never)]
    fn checked(cache: &ObjectCache, node: Option<u8>) -> Option<usize> {
        debug::alloc(cache.want(node), cache.number() as u32).inspect(|&object| cache.adopt(object))
    }
    let object =
        if heap::mode() == Mode::Checked { checked(cache, node) } else { cache.alloc(node) };
    object.map_or_else(|| failed(cache.want(None).size), |object| object as Block)
}

/// # Safety
/// The caller gives up `object`, which came from `cache`.
#[inline(always)]
pub unsafe fn free(cache: &ObjectCache, object: Block) {
    #[inline(never)]
    unsafe fn checked(cache: &ObjectCache, object: usize) {
        debug::check_free(object, cache.number() as u32, None);
        cache.disown(object);
        // SAFETY: the caller's promise. Checked again, since the destructor has run.
        unsafe { debug::free(object, debug::check_free(object, cache.number() as u32, None)) }
    }
    // SAFETY: the caller's promise.
    unsafe {
        if heap::mode() == Mode::Checked {
            checked(cache, object as usize)
        } else {
            cache.free(object as usize)
        }
    }
}
