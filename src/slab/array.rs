//! A thread's array of free objects in front of a cache: the kernel's `array_cache`.

use crate::os::plain::{Plain, zeroed_struct};
use crate::os::text::{Misuse, misuse};

const SLOTS: usize = 124;

zeroed_struct! {
    /// One thread at a time writes it. The newest object is on top.
    #[repr(C)]
    pub struct Magazine {
        len: Plain<usize>,
        limit: Plain<usize>,
        pub allocs: Plain<usize>,
        pub frees: Plain<usize>,
        slots: [Plain<usize>; SLOTS],
    }
}

impl Magazine {
    /// The most objects that move to or from a magazine at once.
    pub const BATCH: usize = SLOTS / 2;

    /// Sizes an empty magazine for objects of `size` bytes: up to 64 KiB, and two at least.
    pub fn set_object_size(&self, size: usize) {
        self.limit.set(((64 << 10) / size).clamp(2, SLOTS));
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

    /// False if the magazine is full. Aborts if `object` is on top already.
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

    /// Takes a batch from `cache` into this empty magazine, and returns one of the objects.
    pub fn refill(&self, cache: &super::Cache, node: usize) -> Option<usize> {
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
