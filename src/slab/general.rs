//! The general caches, one for each size class, which serve the `slab` backend.

use super::array::ArrayCache;
use super::cache::{Cache, Slab};
use crate::block::{Class, PerClass};
use crate::budget::{Allowance, Need, Scan};
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::page::{self, meta};
use crate::settings::settings;
use once_cell::race::OnceRef;

static CACHES: OnceRef<'static, PerClass<Cache>> = OnceRef::new();

/// Makes the caches; false if there is no memory for them.
pub fn set_up() -> bool {
    let Some(caches) = meta::new::<PerClass<Cache>>() else { return false };
    for class in Class::all() {
        let align = (1 << class.size().trailing_zeros()).min(64);
        caches[class.index()].set_shape(class.size(), align, 64 << 10);
    }
    CACHES.set(caches).is_ok()
}

/// The caches, under the `slab` backend.
pub fn caches() -> Option<&'static PerClass<Cache>> {
    CACHES.get()
}

zeroed_struct! {
    /// A thread's array caches. One thread at a time writes it.
    pub struct Arrays {
        pub arrays: PerClass<Link<ArrayCache>>,
        // A bit for each class whose array is counted against the budget, and so may hold objects.
        charged: Plain<u64>,
        allowance: Allowance,
    }
}

impl Arrays {
    fn array(&self, class: Class) -> Option<&'static ArrayCache> {
        let slot = &self.arrays[class.index()];
        slot.get().or_else(|| {
            slot.set(meta::new());
            slot.get().inspect(|array| array.set_object_size(class.size()))
        })
    }

    #[inline(always)]
    fn is_charged(&self, class: Class) -> bool {
        self.charged.get() >> class.index() & 1 != 0
    }

    /// Whether the budget has room for a full array.
    fn charge(&self, class: Class, array: &ArrayCache) -> bool {
        let granted = self.is_charged(class)
            || self.allowance.hold_unearned(array.limit() * class.size(), Need::Essential);
        self.charged.set(self.charged.get() | u64::from(granted) << class.index());
        granted
    }

    /// The most bytes that the arrays may hold just now.
    pub fn charged(&self) -> usize {
        self.allowance.held()
    }

    /// An object from the thread's array.
    #[inline(always)]
    pub fn alloc_cached(&self, class: Class) -> Option<usize> {
        let array = self.arrays[class.index()].get()?;
        array.pop().inspect(|_| array.allocs.add(1))
    }

    /// Puts an object in the thread's array, if that has room.
    #[inline(always)]
    pub fn free_cached(&self, slab: Slab, object: usize) -> bool {
        slab.object(object);
        let class = slab.class().filter(|&class| self.is_charged(class));
        let Some(array) = class.and_then(|class| self.arrays[class.index()].get()) else {
            return false;
        };
        let kept = array.push(object);
        array.frees.add(kept.into());
        kept
    }

    /// An object of `class`. Unless `node` is the thread's `own`, it does not come through the
    /// array.
    pub fn alloc(&self, class: Class, node: usize, own: bool) -> Option<usize> {
        let (array, cache) = (self.array(class)?, &caches()?[class.index()]);
        let object = if own && self.charge(class, array) {
            array.pop().or_else(|| array.refill(cache, node))
        } else {
            cache.take_one(node)
        };
        let object =
            object.or_else(|| Some(cache.grow_end(cache.grow_begin(node, Some(class))?)))?;
        array.allocs.add(1);
        Some(object)
    }

    /// An object from the slabs that the cache has already.
    pub fn alloc_from_cache(&self, class: Class, node: usize) -> Option<usize> {
        let array = self.array(class)?;
        caches()?[class.index()].take_one(node).inspect(|_| array.allocs.add(1))
    }

    /// Frees an object of any SLAB cache. That of a general cache goes to the array if it is from
    /// the thread's `own` node.
    pub fn free(&self, slab: Slab, object: usize, own: bool) {
        slab.object(object);
        let cache = slab.cache();
        let Some((class, array)) = slab.class().and_then(|class| Some((class, self.array(class)?)))
        else {
            return cache.free_block(&[object]);
        };
        array.frees.add(1);
        if !own || !self.charge(class, array) {
            cache.free_block(&[object]);
        } else if !array.push(object) {
            flush_array(cache, array, array.batch());
            array.push(object);
        }
    }

    /// Empties the arrays.
    pub fn flush(&self) {
        let Some(caches) = caches() else { return };
        for class in Class::all().filter(|&class| self.is_charged(class)) {
            let Some(array) = self.arrays[class.index()].get() else { continue };
            while array.len() > 0 {
                flush_array(&caches[class.index()], array, ArrayCache::BATCH);
            }
        }
        self.charged.set(0);
        self.allowance.release(self.allowance.held());
        self.allowance.repay_room(true);
    }
}

/// Gives up to `count` of an array's oldest objects back to their slabs.
#[inline(never)]
fn flush_array(cache: &Cache, array: &ArrayCache, count: usize) {
    cache.free_block(array.unload(&mut [0; ArrayCache::BATCH][..count]));
}

/// The bytes in free slabs.
pub fn free_bytes(caches: &PerClass<Cache>) -> usize {
    crate::os::view::total(
        caches
            .iter()
            .map(Cache::usage)
            .map(|usage| usage.free_slabs.wrapping_mul(usage.slab_bytes)),
    )
}

/// The bytes in objects that are live, or in threads' arrays.
pub fn live_bytes(caches: &PerClass<Cache>) -> usize {
    crate::os::view::total(caches.iter().map(|cache| cache.usage().taken))
}

/// The shrinker of the free slabs: gives one to the page allocator.
pub fn reap(scan: &mut Scan) -> bool {
    while let Some(cache) = caches().and_then(|caches| caches.get(scan.cursor)) {
        if let Some(slab) = cache.reap() {
            // SAFETY: the slab is empty, and has left its cache.
            unsafe { page::free(slab.0) };
            return true;
        }
        scan.cursor += 1;
    }
    false
}

/// The shrinker of the partial slabs: returns the free pages of one.
pub fn shrink(scan: &mut Scan) -> bool {
    let Some(caches) = caches() else { return false };
    while scan.cursor / caches.len() < settings().nodes {
        if caches[scan.cursor % caches.len()].shrink_one(scan.cursor / caches.len(), scan) {
            return true;
        }
        scan.cursor += 1;
    }
    false
}
