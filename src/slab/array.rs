//! A thread's array of free objects in front of a cache: the kernel's `array_cache`.

use super::cache::Cache;
use crate::os::plain::{Link, Plain, zeroed_struct};
use crate::os::stack::Node;
use crate::os::{Misuse, misuse};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Release};

const SLOTS: usize = 124;

zeroed_struct! {
    /// One thread at a time writes it. The newest object is on top.
    pub struct ArrayCache {
        len: Plain<usize>,
        limit: Plain<usize>,
        pub allocs: Plain<usize>,
        pub frees: Plain<usize>,
        slots: [Plain<usize>; SLOTS],
    }
}

impl ArrayCache {
    /// The most objects that move to or from an array at once.
    pub const BATCH: usize = SLOTS / 2;

    /// Sizes an empty array for objects of `size` bytes: up to 64 KiB, and two at least.
    pub fn set_object_size(&self, size: usize) {
        self.limit.set(((64 << 10) / size).clamp(2, SLOTS));
    }

    /// The most objects that it holds.
    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    pub fn len(&self) -> usize {
        self.len.get()
    }

    /// How many objects a refill or a flush moves. It grows with use, so that a thread with a few
    /// objects takes few.
    pub fn batch(&self) -> usize {
        (self.limit.get() / 2).min(1 + (self.allocs.get() + self.frees.get()) / 8)
    }

    #[inline(always)]
    pub fn pop(&self) -> Option<usize> {
        let top = self.len.get().wrapping_sub(1);
        let object = self.slots.get(top)?.get();
        self.len.set(top);
        Some(object)
    }

    /// False if the array is full. Aborts if `object` is on top already.
    #[inline(always)]
    pub fn push(&self, object: usize) -> bool {
        let len = self.len.get();
        if self.slots.get(len.wrapping_sub(1)).is_some_and(|top| top.get() == object) {
            misuse(Misuse::DoubleFree, object);
        }
        let Some(slot) = self.slots.get(len).filter(|_| len < self.limit.get()) else {
            return false;
        };
        slot.set(object);
        self.len.set(len + 1);
        true
    }

    /// Takes a batch from `cache` into this empty array, and returns one of the objects.
    pub fn refill(&self, cache: &Cache, node: usize) -> Option<usize> {
        let mut objects = [0; Self::BATCH];
        let taken = cache.take(node, &mut objects[..self.batch()]);
        // Reversed, so that they come out in the order of the slab's free list.
        self.slots
            .iter()
            .zip(objects[..taken].iter().rev())
            .for_each(|(slot, &object)| slot.set(object));
        self.len.set(taken);
        self.pop()
    }

    /// Moves the oldest objects to `out`, and returns the part that it filled.
    pub fn unload<'a>(&self, out: &'a mut [usize]) -> &'a [usize] {
        let held = &self.slots[..self.len.get()];
        let (oldest, rest) = held.split_at(out.len().min(held.len()));
        out.iter_mut().zip(oldest).for_each(|(out, slot)| *out = slot.get());
        held.iter().zip(rest).for_each(|(to, from)| to.set(from.get()));
        self.len.set(rest.len());
        &out[..oldest.len()]
    }
}

zeroed_struct! {
    /// An array cache of an object cache. It stays with that cache, and one thread at a time holds
    /// it.
    pub struct Holder {
        link: AtomicU64,
        pub held: AtomicU32,
        pub array: ArrayCache,
    }
}

impl Holder {
    pub fn let_go(&self) {
        // Release pairs with the Acquire in `ObjectCache::idle_holders`.
        self.held.store(0, Release);
    }
}

impl Node for Holder {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

zeroed_struct! {
    /// The array cache that a thread holds for the object cache at address `cache`.
    pub struct CacheSlot {
        pub cache: Plain<usize>,
        pub holder: Link<Holder>,
    }
}
