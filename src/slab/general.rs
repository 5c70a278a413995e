//! SLAB's general caches, one for each size class, which serve the `slab` backend.

use super::record::Thread;
use crate::os::plain::{Link, Plain};
use crate::os::sys;
use crate::page::{self, Class, PerClass, meta};
use crate::slab::{Cache, Magazine, Slab};

/// A free slab is reaped once it has been free this long.
const AGE_MS: u64 = 1000;

static CACHES: Link<PerClass<Cache>> = Plain::zero();
static LAST_REAP: Plain<u64> = Plain::zero();

/// Makes the caches; false if there is no memory for them.
pub fn set_up() -> bool {
    let Some(caches) = meta::new::<PerClass<Cache>>() else { return false };
    for class in Class::all() {
        let align = (1 << class.size().trailing_zeros()).min(64);
        caches[class.index()].set_shape(class.size(), align, 64 << 10);
    }
    CACHES.set(Some(caches));
    true
}

/// The cache of a class, under the `slab` backend.
pub fn cache(class: Class) -> Option<&'static Cache> {
    CACHES.get().map(|caches| &caches[class.index()])
}

#[inline]
fn magazine(thread: &Thread, class: Class) -> Option<&'static Magazine> {
    let slot = &thread.magazines[class.index()];
    slot.get().or_else(|| {
        slot.set(meta::new());
        slot.get().inspect(|magazine| magazine.set_object_size(class.size()))
    })
}

/// An object from the thread's magazine.
#[inline(always)]
pub fn alloc_cached(thread: &Thread, class: Class) -> Option<usize> {
    let magazine = thread.magazines[class.index()].get()?;
    magazine.pop().inspect(|_| magazine.allocs.add(1))
}

/// Puts an object in the thread's magazine, if that has room.
#[inline(always)]
pub fn free_cached(thread: &Thread, slab: Slab, object: usize) -> Option<()> {
    slab.object(object);
    let magazine = thread.magazines[slab.class()?.index()].get()?;
    magazine.push(object).then(|| magazine.frees.add(1))
}

/// An object of `class`. If `cached` is false it comes from `node` and not from the magazine.
#[inline]
pub fn alloc(thread: &Thread, class: Class, node: usize, cached: bool) -> Option<usize> {
    let magazine = magazine(thread, class)?;
    let object = if cached { magazine.pop() } else { None };
    let object = object.or_else(|| refill(class, magazine, node, cached))?;
    magazine.allocs.add(1);
    Some(object)
}

#[inline(never)]
fn refill(class: Class, magazine: &Magazine, node: usize, cached: bool) -> Option<usize> {
    let cache = cache(class)?;
    let object = if cached { magazine.refill(cache, node) } else { cache.take_one(node) };
    object.or_else(|| {
        reap_now_and_then();
        Some(cache.grow(cache.new_slab(node, Some(class))?))
    })
}

/// Frees an object of any SLAB cache; that of a general cache goes to the magazine if `cached`.
#[inline]
pub fn free(thread: &Thread, slab: Slab, object: usize, cached: bool) {
    slab.object(object);
    let cache = slab.cache();
    let Some(magazine) = slab.class().and_then(|class| magazine(thread, class)) else {
        return cache.give(&[object]);
    };
    magazine.frees.add(1);
    if !cached {
        cache.give(&[object]);
    } else if !magazine.push(object) {
        make_room(cache, magazine, object);
    }
}

#[inline(never)]
fn make_room(cache: &Cache, magazine: &Magazine, object: usize) {
    cache.give(magazine.unload(&mut [0; Magazine::BATCH][..magazine.batch()]));
    magazine.push(object);
    reap_now_and_then();
}

/// Empties a thread's magazines.
pub fn flush(thread: &Thread) {
    let Some(caches) = CACHES.get() else { return };
    for (cache, magazine) in caches.iter().zip(&thread.magazines) {
        let mut buffer = [0; Magazine::BATCH];
        while let Some(objects @ [_, ..]) = magazine.get().map(|m| m.unload(&mut buffer)) {
            cache.give(objects);
        }
    }
}

/// Reaps the slabs that have been free for `age_ms`.
pub fn reap(age_ms: u64) {
    for cache in Class::all().filter_map(cache) {
        core::iter::from_fn(|| cache.reap(age_ms)).for_each(|slab| page::free(slab.0));
    }
}

pub fn reap_now_and_then() {
    let now = sys::now_ms();
    if now.wrapping_sub(LAST_REAP.get()) >= AGE_MS / 4 {
        LAST_REAP.set(now);
        reap(AGE_MS);
    }
}
