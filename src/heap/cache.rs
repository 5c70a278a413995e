//! Named object caches: a magazine for each thread, in front of SLAB, SLUB or SLOB.
//!
//! Constructors and destructors run outside the allocator, so they may call `malloc`.

use super::record::{Holder, Thread};
use super::route::{self, Via, Want};
use super::{
    retrying,
    thread::{briefly, enter},
};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::os::text::{Misuse, misuse};
use crate::page::{self, Kind, config, meta};
use crate::slab::{self, Magazine, Slab};
use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// The longest name, in bytes.
pub const NAME_MAX: usize = 255;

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
    /// So each stays readable, and keeps its place in `ALL` and its magazines, when it is destroyed.
    #[repr(C)]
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
        // Allocations and frees that no magazine counted. Relaxed: statistics.
        strays: [AtomicUsize; 2],
        slabs: slab::Cache,
        name: [Plain<u8>; NAME_MAX + 1],
    }
}

impl Node for ObjectCache {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

static ALL: Stack<ObjectCache> = Zeroed::ZERO;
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
        if name.len() > NAME_MAX {
            return Err(libc::ENAMETOOLONG);
        }
        if name.contains(&0)
            || !(1..=slab::MAX_SIZE).contains(&size)
            || !align.is_power_of_two()
            || align > 1 << 20
        {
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
        cache
            .name
            .iter()
            .enumerate()
            .for_each(|(at, byte)| byte.set(name.get(at).copied().unwrap_or(0)));
        cache.strays.iter().for_each(|count| count.store(0, Relaxed));
        for holder in cache.holders.iter() {
            holder.magazine.set_object_size(size);
            holder.magazine.allocs.set(0);
            holder.magazine.frees.set(0);
        }
        // Release pairs with the Acquire in `all`.
        cache.live.store(1, Release);
        Ok(cache)
    }

    fn from_cache_of_caches() -> Option<&'static Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (caches, size) = (&CACHE_OF_CACHES, size_of::<Self>());
        let address = retrying(&*enter()?, |_| {
            // Racing threads all set the same shape.
            caches.set_shape(size, 64, 0);
            caches.take_one(0).or_else(|| {
                let slab = caches.new_slab(0, None)?;
                // SAFETY: the slab is ours alone.
                slab.objects()
                    .for_each(|object| unsafe { (object as *mut u8).write_bytes(0, size) });
                Some(caches.grow(slab))
            })
        })?;
        // SAFETY: it is zeroes or an earlier cache, and its slab is never reaped.
        let cache = unsafe { &*(address as *const Self) };
        if cache.number.get() == 0 {
            // Relaxed: it only has to differ.
            cache.number.set(COUNT.fetch_add(1, Relaxed) + 1);
            ALL.push(cache);
        }
        Some(cache)
    }

    /// The caches that exist.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        // Acquire pairs with the Release in `create`.
        ALL.iter().filter(|cache| cache.live.load(Acquire) != 0)
    }

    pub fn name<'a>(&self, buffer: &'a mut [u8; NAME_MAX]) -> &'a [u8] {
        let bytes = self.name.iter().map(Plain::get).take_while(|&byte| byte != 0);
        let len = buffer.iter_mut().zip(bytes).map(|(to, byte)| *to = byte).count();
        &buffer[..len]
    }

    pub fn number(&self) -> usize {
        self.number.get()
    }

    pub fn backing(&self) -> Backing {
        [Backing::Slab, Backing::Slub, Backing::Slob][self.backing.get() as usize % 3]
    }

    /// What to ask the heap for one object.
    pub fn want(&self, node: Option<u8>) -> Want {
        let via = if self.backing() == Backing::Slob { Via::Slob } else { Via::Slub };
        Want { node, via, ..Want::aligned(self.size.get(), self.align.get()) }
    }

    pub fn usage(&self) -> slab::Usage {
        self.slabs.usage()
    }

    /// Allocations and frees so far.
    pub fn calls(&self) -> (usize, usize) {
        let strays = (self.strays[0].load(Relaxed), self.strays[1].load(Relaxed));
        let magazines = self.holders.iter().map(|holder| &holder.magazine);
        magazines.fold(strays, |sum, m| (sum.0 + m.allocs.get(), sum.1 + m.frees.get()))
    }

    /// Constructs and counts an object that is not from the cache's own stock.
    pub fn adopt(&self, object: usize) {
        call(&self.constructor, object);
        self.strays[0].fetch_add(1, Relaxed);
    }

    /// Destroys and counts an object that does not go back to the cache's own stock.
    pub fn disown(&self, object: usize) {
        call(&self.destructor, object);
        self.strays[1].fetch_add(1, Relaxed);
    }

    /// Takes each magazine that no thread holds.
    fn idle_holders(&self) -> impl Iterator<Item = &'static Holder> {
        // Acquire pairs with the Release in `Holder::let_go`.
        self.holders
            .iter()
            .filter(|holder| holder.held.compare_exchange(0, 1, Acquire, Relaxed).is_ok())
    }

    #[inline(always)]
    fn held(&self, thread: &Thread) -> Option<&'static Magazine> {
        let slot = &thread.slots[self.number.get() % thread.slots.len()];
        let holder =
            slot.holder.get().filter(|_| slot.cache.get() == self as *const Self as usize)?;
        Some(&holder.magazine)
    }

    fn magazine(&self, thread: &Thread) -> Option<&'static Magazine> {
        self.held(thread).or_else(|| {
            let holder = self.idle_holders().next().or_else(|| {
                let holder: &Holder = meta::new()?;
                // Relaxed: the push publishes it.
                holder.held.store(1, Relaxed);
                holder.magazine.set_object_size(self.size.get());
                self.holders.push(holder);
                Some(holder)
            })?;
            let slot = &thread.slots[self.number.get() % thread.slots.len()];
            slot.holder.get().filter(|_| slot.cache.get() != 0).inspect(|old| old.let_go());
            slot.cache.set(self as *const Self as usize);
            slot.holder.set(Some(holder));
            Some(&holder.magazine)
        })
    }

    /// A constructed object, from `node` if one is given.
    #[inline]
    pub fn alloc(&'static self, node: Option<u8>) -> Option<usize> {
        let hot = |thread| {
            let magazine = self.held(thread).filter(|_| node.is_none())?;
            magazine.pop().inspect(|_| magazine.allocs.add(1))
        };
        briefly(hot).or_else(|| self.alloc_slowly(node))
    }

    #[inline(never)]
    fn alloc_slowly(&'static self, node: Option<u8>) -> Option<usize> {
        let mut new_slab = None;
        if let Some(inside) = enter() {
            let home = route::home(&inside);
            let node = node.map_or(home, usize::from);
            if let Some(magazine) = self.magazine(&inside).filter(|_| node == home)
                && let Some(object) = magazine.pop().or_else(|| magazine.refill(&self.slabs, node))
            {
                magazine.allocs.add(1);
                return Some(object);
            }
            if let Some(object) = self.slabs.take_one(node) {
                self.strays[0].fetch_add(1, Relaxed);
                return Some(object);
            }
            if self.backing() == Backing::Slab {
                new_slab = Some(retrying(&inside, |_| self.slabs.new_slab(node, None))?);
            }
        }
        if let Some(slab) = new_slab {
            slab.objects().for_each(|object| call(&self.constructor, object));
            // If a `fork` shuts us out now, the slab is lost.
            if let Some(_inside) = enter() {
                self.strays[0].fetch_add(1, Relaxed);
                return Some(self.slabs.grow(slab));
            }
        }
        super::alloc(self.want(node)).inspect(|&object| self.adopt(object))
    }

    /// Takes an object back, as it is.
    ///
    /// # Safety
    /// The caller gives up `object`, which came from this cache.
    #[inline]
    pub unsafe fn free(&self, object: usize) {
        let hot = |thread| {
            let magazine = self.held(thread).filter(|_| config::nodes() == 1)?;
            magazine.push(object).then(|| magazine.frees.add(1))
        };
        briefly(hot).unwrap_or_else(|| self.free_slowly(object))
    }

    #[inline(never)]
    fn free_slowly(&self, object: usize) {
        let mut buffer = [object; Magazine::BATCH];
        let mut surplus = 1;
        if let Some(inside) = enter()
            && page::lookup(object).is_some_and(|run| run.node() == route::home(&inside))
            && let Some(magazine) = self.magazine(&inside)
        {
            magazine.frees.add(1);
            if magazine.push(object) {
                return;
            }
            surplus = magazine.unload(&mut buffer[..magazine.batch()]).len();
            magazine.push(object);
        } else {
            self.strays[1].fetch_add(1, Relaxed);
        }
        self.release(&buffer[..surplus]);
    }

    /// Returns objects to what is underneath, and says how many bytes left the cache by that.
    fn release(&self, objects: &[usize]) -> usize {
        let run =
            |object: usize| page::lookup(object).unwrap_or_else(|| misuse(Misuse::NoBlock, object));
        let in_slab = |&object: &usize| run(object).kind() == Kind::Slab;
        if objects.iter().all(in_slab)
            && let Some(_inside) = enter()
        {
            self.slabs.give(objects);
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
            unsafe { super::free(run(*object), *object) };
            if kept { 0 } else { self.size.get() }
        };
        objects.iter().map(release_one).sum()
    }

    /// Releases what `unload` yields, until it yields nothing.
    fn drain(&self, unload: impl Fn(&mut [usize]) -> usize) -> usize {
        let mut buffer = [0; Magazine::BATCH];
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
            bytes += self.drain(|buffer| holder.magazine.unload(buffer).len());
            holder.let_go();
        }
        while let Some(slab) = enter().and_then(|_inside| self.slabs.reap(0)) {
            slab.objects().for_each(|object| call(&self.destructor, object));
            bytes += slab.0.len();
            enter().inspect(|_| page::free(slab.0));
        }
        bytes
    }

    /// Ends the cache; false, and it stays as it is, while objects are live.
    ///
    /// # Safety
    /// No other thread uses the cache during the call, nor any thread after it has succeeded.
    pub unsafe fn destroy(&'static self) -> bool {
        let (allocs, frees) = self.calls();
        if allocs != frees {
            return false;
        }
        // Leaving carries out the frees that were put off.
        drop(enter());
        for holder in self.holders.iter() {
            self.drain(|buffer| holder.magazine.unload(buffer).len());
        }
        self.reap();
        // Relaxed: readers of a dying cache see only statistics.
        self.live.store(0, Relaxed);
        // Where the reserve is serving, slabs can be left; the record is then not used again.
        if self.slabs.usage().slabs == 0 {
            enter().inspect(|_| CACHE_OF_CACHES.give(&[self as *const Self as usize]));
        }
        true
    }

    #[cfg(test)]
    pub fn validate(&self) {
        self.slabs.validate();
    }
}
