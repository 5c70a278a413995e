//! Named object caches: an array cache for each thread, in front of SLAB, SLUB or SLOB.
//!
//! Constructors and destructors run outside the allocator, so they may call `malloc`.

use super::request::Request;
use super::route::{self, finish, retry};
use super::start::started;
use crate::os::name::Name;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, meta};
use crate::settings::{Tier, settings};
use crate::slab::{self, ArrayCache, Holder, Slab};
use crate::thread::{Thread, enter, try_enter, with_record};
use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// A constructor or a destructor.
pub type Hook = Option<unsafe extern "C" fn(*mut c_void)>;

/// The algorithm under an object cache.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub enum Backing {
    /// Slabs of its own, whose objects stay constructed until the cache is reaped.
    #[default]
    Slab,
    /// The size classes of SLUB, shared with `malloc`.
    Slub,
    /// SLOB's spans, shared with `malloc`.
    Slob,
}

zeroed_struct! {
    /// These come from the cache of caches, which constructs them as zeroes and is never reaped.
    /// So each stays readable, and keeps its place in `CACHES` and its arrays, when it is
    /// destroyed.
    pub struct ObjectCache {
        // One more than its place in the order of first use; chooses a thread's slot.
        number: Plain<usize>,
        size: Plain<usize>,
        align: Plain<usize>,
        backing: Plain<u8>,
        constructor: Plain<usize>,
        destructor: Plain<usize>,
        live: AtomicU32,
        link: AtomicU64,
        holders: Stack<Holder>,
        // Allocations and frees that no array counted. Relaxed: statistics.
        direct: [AtomicUsize; 2],
        slabs: slab::Cache,
        pub name: Name,
    }
}

impl Node for ObjectCache {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

pub static CACHES: Stack<ObjectCache> = Zeroed::ZERO;
static CACHE_OF_CACHES: slab::Cache = Zeroed::ZERO;

fn call(hook: &Plain<usize>, object: usize) {
    // SAFETY: `create` stored a `Hook`, and its caller vouched for it on these objects.
    unsafe {
        if let Some(hook) = core::mem::transmute::<usize, Hook>(hook.get()) {
            hook(object as *mut c_void);
        }
    }
}

impl ObjectCache {
    /// A new cache, or an errno value.
    ///
    /// # Safety
    /// The hooks can be called, from any thread, on any object of this size and alignment.
    pub unsafe fn create(
        name: &[u8],
        size: usize,
        align: usize,
        backing: Backing,
        hooks: [Hook; 2],
    ) -> Result<&'static Self, i32> {
        Name::check(name)?;
        if !(1..=slab::MAX_SIZE).contains(&size) || !align.is_power_of_two() || align > 1 << 20 {
            return Err(libc::EINVAL);
        }
        let cache = Self::from_cache_of_caches().ok_or(libc::ENOMEM)?;
        cache.size.set(size);
        cache.align.set(align);
        cache.backing.set(backing as u8);
        cache.constructor.set(hooks[0].map_or(0, |hook| hook as usize));
        cache.destructor.set(hooks[1].map_or(0, |hook| hook as usize));
        // Slabs of eight objects or so: all of a new slab's objects are constructed at once.
        let min_slab = (size * 8).next_power_of_two().min(64 << 10);
        cache.slabs.set_shape(size.max(8), align, min_slab);
        cache.name.set(name);
        cache.direct.iter().for_each(|count| count.store(0, Relaxed));
        for holder in cache.holders.iter() {
            holder.array.set_object_size(size);
            holder.array.allocs.set(0);
            holder.array.frees.set(0);
        }
        // Release pairs with the Acquire in `all`.
        cache.live.store(1, Release);
        Ok(cache)
    }

    fn from_cache_of_caches() -> Option<&'static Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (caches, size) = (&CACHE_OF_CACHES, size_of::<Self>());
        let inside = if started() { enter()? } else { return None };
        let attempt = || {
            // Racing threads all set the same shape.
            caches.set_shape(size, 64, 0);
            caches.take_one(0).or_else(|| {
                let slab = caches.grow_begin(0, None)?;
                // SAFETY: the slab is ours alone.
                slab.objects()
                    .for_each(|object| unsafe { (object as *mut u8).write_bytes(0, size) });
                Some(caches.grow_end(slab))
            })
        };
        let address = attempt().or_else(|| retry(&inside, attempt))?;
        // SAFETY: it is zeroes or an earlier cache, and its slab is never reaped.
        let cache = unsafe { &*(address as *const Self) };
        if cache.number.get() == 0 {
            // Relaxed: it only has to differ.
            cache.number.set(COUNT.fetch_add(1, Relaxed) + 1);
            CACHES.push(cache);
        }
        Some(cache)
    }

    /// The caches that exist.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        CACHES.iter().filter(|cache| cache.is_live())
    }

    pub fn is_live(&self) -> bool {
        // Acquire pairs with the Release in `create`.
        self.live.load(Acquire) != 0
    }

    pub fn number(&self) -> usize {
        self.number.get()
    }

    pub fn backing(&self) -> Backing {
        [Backing::Slab, Backing::Slub, Backing::Slob][self.backing.get() as usize % 3]
    }

    /// What to ask the heap for one object.
    pub fn request(&self, node: Option<u8>) -> Request {
        let tier = Some(if self.backing() == Backing::Slob { Tier::Slob } else { Tier::Slub });
        Request::aligned(self.size.get(), self.align.get()).on_node(node).for_tier(tier)
    }

    pub fn usage(&self) -> slab::Usage {
        self.slabs.usage()
    }

    /// The array caches that threads have had for it.
    pub fn holders(&self) -> &Stack<Holder> {
        &self.holders
    }

    /// Allocations and frees so far, given the holders.
    pub fn calls<'a>(&self, holders: impl Iterator<Item = &'a Holder>) -> (usize, usize) {
        let direct = (self.direct[0].load(Relaxed), self.direct[1].load(Relaxed));
        holders.fold(direct, |sum, holder| {
            (
                sum.0.wrapping_add(holder.array.allocs.get()),
                sum.1.wrapping_add(holder.array.frees.get()),
            )
        })
    }

    /// Constructs and counts an object that is not from the cache's own stock.
    pub fn adopt(&self, object: usize) {
        call(&self.constructor, object);
        self.direct[0].fetch_add(1, Relaxed);
    }

    /// Destroys and counts an object that does not go back to the cache's own stock.
    pub fn disown(&self, object: usize) {
        call(&self.destructor, object);
        self.direct[1].fetch_add(1, Relaxed);
    }

    /// Takes each array that no thread holds.
    fn idle_holders(&self) -> impl Iterator<Item = &'static Holder> {
        // Acquire pairs with the Release in `Holder::let_go`.
        self.holders
            .iter()
            .filter(|holder| holder.held.compare_exchange(0, 1, Acquire, Relaxed).is_ok())
    }

    #[inline(always)]
    fn held(&self, thread: &Thread) -> Option<&'static ArrayCache> {
        let slot = &thread.slots[self.number.get() % thread.slots.len()];
        let holder =
            slot.holder.get().filter(|_| slot.cache.get() == self as *const Self as usize)?;
        Some(&holder.array)
    }

    fn array(&self, thread: &Thread) -> Option<&'static ArrayCache> {
        self.held(thread).or_else(|| {
            let holder = self.idle_holders().next().or_else(|| {
                let holder: &Holder = meta::new()?;
                // Relaxed: the push publishes it.
                holder.held.store(1, Relaxed);
                holder.array.set_object_size(self.size.get());
                self.holders.push(holder);
                Some(holder)
            })?;
            let slot = &thread.slots[self.number.get() % thread.slots.len()];
            slot.holder.get().filter(|_| slot.cache.get() != 0).inspect(|old| old.let_go());
            slot.cache.set(self as *const Self as usize);
            slot.holder.set(Some(holder));
            Some(&holder.array)
        })
    }

    /// A constructed object, from `node` if one is given.
    #[inline]
    pub fn alloc(&'static self, node: Option<u8>) -> Option<usize> {
        let hot = |thread: &'static Thread| {
            let array =
                self.held(thread).filter(|_| node.is_none() && thread.count_quick_call())?;
            array.pop().inspect(|_| array.allocs.add(1))
        };
        with_record(hot).or_else(|| self.alloc_slowpath(node))
    }

    #[inline(never)]
    fn alloc_slowpath(&'static self, node: Option<u8>) -> Option<usize> {
        let mut new_slab = None;
        if let Some(inside) = try_enter() {
            finish(&inside, true);
            let home = inside.home();
            let node = node.map_or(home, usize::from);
            if let Some(array) = self.array(&inside).filter(|_| node == home)
                && let Some(object) = array.pop().or_else(|| array.refill(&self.slabs, node))
            {
                array.allocs.add(1);
                return Some(object);
            }
            if let Some(object) = self.slabs.take_one(node) {
                self.direct[0].fetch_add(1, Relaxed);
                return Some(object);
            }
            if self.backing() == Backing::Slab {
                let attempt = || self.slabs.grow_begin(node, None);
                new_slab = Some(attempt().or_else(|| retry(&inside, attempt))?);
            }
        }
        if let Some(slab) = new_slab {
            slab.objects().for_each(|object| call(&self.constructor, object));
            // If a `fork` shuts us out now, the slab is lost.
            if let Some(_inside) = enter() {
                self.direct[0].fetch_add(1, Relaxed);
                return Some(self.slabs.grow_end(slab));
            }
        }
        route::alloc(self.request(node)).inspect(|&object| self.adopt(object))
    }

    /// Takes an object back, as it is.
    ///
    /// # Safety
    /// The caller gives up `object`, which came from this cache.
    #[inline]
    pub unsafe fn free(&self, object: usize) {
        let hot = |thread| {
            let array = self.held(thread).filter(|_| settings().nodes == 1)?;
            array.push(object).then(|| array.frees.add(1))
        };
        with_record(hot).unwrap_or_else(|| self.free_slowpath(object))
    }

    #[inline(never)]
    fn free_slowpath(&self, object: usize) {
        let mut buffer = [object; ArrayCache::BATCH];
        let mut surplus = 1;
        if let Some(inside) = try_enter()
            && page::lookup(object).is_some_and(|run| run.node() == inside.home())
            && let Some(array) = self.array(&inside)
        {
            array.frees.add(1);
            if array.push(object) {
                return;
            }
            surplus = array.unload(&mut buffer[..array.batch()]).len();
            array.push(object);
        } else {
            self.direct[1].fetch_add(1, Relaxed);
        }
        self.release(&buffer[..surplus]);
    }

    /// Returns objects to what is underneath, and says how many bytes left the cache by that.
    fn release(&self, objects: &[usize]) -> usize {
        let run =
            |object: usize| page::lookup(object).unwrap_or_else(|| misuse(Misuse::NoBlock, object));
        let in_slab = |&object: &usize| run(object).kind() == Kind::Slab;
        if objects.iter().all(in_slab)
            && let Some(_inside) = try_enter()
        {
            self.slabs.free_block(objects);
            return 0;
        }
        let release_one = |object: &usize| {
            let kept = in_slab(object);
            if !kept {
                call(&self.destructor, *object);
            } else if !core::ptr::eq(Slab(run(*object)).cache(), &self.slabs) {
                misuse(Misuse::WrongCache, *object);
            }
            // SAFETY: the program has freed the object.
            unsafe { route::free(run(*object), *object) };
            if kept { 0 } else { self.size.get() }
        };
        objects.iter().map(release_one).sum()
    }

    /// Releases what `unload` yields, until it yields nothing.
    fn drain(&self, unload: impl Fn(&mut [usize]) -> usize) -> usize {
        let mut buffer = [0; ArrayCache::BATCH];
        let step = || {
            Some(unload(&mut buffer)).filter(|&len| len > 0).map(|len| self.release(&buffer[..len]))
        };
        core::iter::from_fn(step).sum()
    }

    /// Destroys the free objects that no other running thread has at hand, releases their memory,
    /// and says how many bytes that was.
    pub fn reap(&self) -> usize {
        let own = |buffer: &mut [usize]| {
            enter().and_then(|inside| Some(self.held(&inside)?.unload(buffer).len()))
        };
        let mut bytes = self.drain(|buffer| own(buffer).unwrap_or(0));
        for holder in self.idle_holders() {
            bytes += self.drain(|buffer| holder.array.unload(buffer).len());
            holder.let_go();
        }
        while let Some(slab) = enter().and_then(|_inside| self.slabs.reap()) {
            slab.objects().for_each(|object| call(&self.destructor, object));
            bytes += slab.0.len();
            if let Some(_inside) = enter() {
                // SAFETY: the slab is empty, and has left its cache.
                unsafe { page::free(slab.0) };
            }
        }
        bytes
    }

    /// Ends the cache; false, and it stays as it is, while objects are live.
    ///
    /// # Safety
    /// No other thread uses the cache during the call, nor any thread after it has succeeded.
    pub unsafe fn destroy(&'static self) -> bool {
        let (allocs, frees) = self.calls(self.holders.iter());
        if allocs != frees {
            return false;
        }
        enter().inspect(|inside| route::carry_out_deferred(inside, usize::MAX));
        for holder in self.holders.iter() {
            self.drain(|buffer| holder.array.unload(buffer).len());
        }
        self.reap();
        // Relaxed: readers of a dying cache see only statistics.
        self.live.store(0, Relaxed);
        // Where the reserve is serving, slabs can be left; the record is then not used again.
        if self.slabs.usage().slabs == 0 {
            enter().inspect(|_| CACHE_OF_CACHES.free_block(&[self as *const Self as usize]));
        }
        true
    }

    #[cfg(test)]
    pub fn validate(&self) {
        self.slabs.validate();
    }
}
