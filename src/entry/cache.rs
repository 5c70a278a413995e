//! Object caches, with debugging and hardening: an object is then a block of its own, constructed for each use.

use super::modes::{Block, or_fail};
use crate::heap::ObjectCache;
use crate::inspect::debug::{self, Source};
use crate::os::{Misuse, misuse};
use crate::settings::modes::{self, CHECKED, HARDENED};
use crate::{hardened, page};

#[inline(always)]
pub fn alloc(cache: &'static ObjectCache, node: Option<u8>) -> Block {
    #[inline(never)]
    fn checked(cache: &ObjectCache, node: Option<u8>) -> Option<usize> {
        let request = cache.request(node);
        let object = if modes::any(CHECKED) {
            debug::alloc(request, Source::cache(cache))
        } else {
            hardened::alloc(request.for_tier(None), 0)
        };
        object.inspect(|&object| cache.adopt(object))
    }
    let object =
        if modes::any(CHECKED | HARDENED) { checked(cache, node) } else { cache.alloc(node) };
    or_fail(object, cache.request(None).size)
}

/// # Safety
/// The caller gives up `object`, which came from `cache`.
#[inline(always)]
pub unsafe fn free(cache: &ObjectCache, object: Block) {
    #[inline(never)]
    unsafe fn checked(cache: &ObjectCache, object: usize) {
        if modes::any(HARDENED) {
            let run = page::lookup(object).unwrap_or_else(|| misuse(Misuse::NoBlock, object));
            // SAFETY: the caller's promise. It is checked before its destructor runs.
            unsafe {
                if hardened::size(run, object) != cache.request(None).size {
                    misuse(Misuse::WrongCache, object);
                }
                cache.disown(object);
                return hardened::free(run, object, None);
            }
        }
        debug::check_free_to(object, Source::cache(cache), None);
        cache.disown(object);
        // SAFETY: the caller's promise. Checked again, since the destructor has run.
        unsafe { debug::free(object, debug::check_free_to(object, Source::cache(cache), None)) }
    }
    // SAFETY: the caller's promise.
    unsafe {
        if modes::any(CHECKED | HARDENED) {
            checked(cache, object as usize)
        } else {
            cache.free(object as usize)
        }
    }
}
