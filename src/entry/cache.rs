//! Object caches, with debugging: a checked object is a block of its own, constructed for each use.

use super::modes::{Block, or_fail};
use crate::heap::ObjectCache;
use crate::inspect::debug::{self, Source};
use crate::settings::modes::{self, CHECKED};

#[inline(always)]
pub fn alloc(cache: &'static ObjectCache, node: Option<u8>) -> Block {
    #[inline(never)]
    fn checked(cache: &ObjectCache, node: Option<u8>) -> Option<usize> {
        debug::alloc(cache.request(node), Source::cache(cache))
            .inspect(|&object| cache.adopt(object))
    }
    let object = if modes::any(CHECKED) { checked(cache, node) } else { cache.alloc(node) };
    or_fail(object, cache.request(None).size)
}

/// # Safety
/// The caller gives up `object`, which came from `cache`.
#[inline(always)]
pub unsafe fn free(cache: &ObjectCache, object: Block) {
    #[inline(never)]
    unsafe fn checked(cache: &ObjectCache, object: usize) {
        debug::check_free_to(object, Source::cache(cache), None);
        cache.disown(object);
        // SAFETY: the caller's promise. Checked again, since the destructor has run.
        unsafe { debug::free(object, debug::check_free_to(object, Source::cache(cache), None)) }
    }
    // SAFETY: the caller's promise.
    unsafe {
        if modes::any(CHECKED) {
            checked(cache, object as usize)
        } else {
            cache.free(object as usize)
        }
    }
}
