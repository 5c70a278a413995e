//! A cache and its slabs.
//!
//! A slab starts with an array of indices that chains its free objects, last in first out; then
//! comes its colour, a few cache lines that differ from slab to slab; then the objects. The cache
//! never writes inside an object. Growing and reaping come in two steps each, so that the caller
//! can run constructors and destructors in between, outside the allocator.

use crate::block::Class;
use crate::budget::{FreePages, Scan};
use crate::os::lock::{Lock, hints};
use crate::os::notes::notes;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, align_up, misuse, sys};
use crate::page::{self, Kind, List, Order, Payload, Run};
use crate::settings::{MAX_NODES, settings};

const LINE: usize = 64;
const END: u16 = u16::MAX;
/// The index of an object that is not free.
const IN_USE: u16 = u16::MAX - 1;

zeroed_struct! {
    /// Belongs to the cache's lock; only `next_free`, `in_use`, `away` and `pages` change.
    struct Fields {
        cache: Plain<usize>,
        first: Plain<usize>,
        stride: Plain<usize>,
        // 2^40 over the stride, rounded up.
        reciprocal: Plain<u64>,
        count: Plain<u16>,
        next_free: Plain<u16>,
        in_use: Plain<u16>,
        // One more than the size class, in a general cache.
        class: Plain<u8>,
        // It serves no request, while the reclaimer returns its free pages.
        away: Plain<bool>,
        pages: FreePages,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Fields {}

/// A run of kind `Slab`.
#[derive(Clone, Copy)]
pub struct Slab(pub &'static Run);

impl Slab {
    #[inline(always)]
    fn fields(self) -> &'static Fields {
        self.0.payload()
    }

    #[inline(always)]
    pub fn cache(self) -> &'static Cache {
        // SAFETY: `Cache::grow_begin` stored a static reference.
        unsafe { &*(self.fields().cache.get() as *const Cache) }
    }

    /// The size class, if the slab is of a general cache.
    #[inline(always)]
    pub fn class(self) -> Option<Class> {
        self.fields().class.get().checked_sub(1).map(Class::from_index)
    }

    fn index(self, object: u16) -> &'static Plain<u16> {
        // SAFETY: the array has an entry for each object, and lasts as long as the slab.
        unsafe { &*(self.0.start() as *const Plain<u16>).add(object.into()) }
    }

    /// The number of the object at `address`. Aborts if none starts there.
    #[inline(always)]
    pub fn object(self, address: usize) -> u16 {
        let fields = self.fields();
        let offset = address.wrapping_sub(fields.first.get());
        let object = ((offset as u64).wrapping_mul(fields.reciprocal.get()) >> 40) as usize;
        if object >= fields.count.get() as usize || object * fields.stride.get() != offset {
            misuse(Misuse::NoBlock, address);
        }
        object as u16
    }

    /// The whole pages that only free objects touch.
    fn free_pages(self) -> u64 {
        let (fields, mut pages, mut first_free) = (self.fields(), 0, 0);
        let address = |object: u16| fields.first.get() + usize::from(object) * fields.stride.get();
        let in_use = (0..fields.count.get()).filter(|&object| self.index(object).get() == IN_USE);
        for end in in_use.chain([fields.count.get()]) {
            pages |= FreePages::within(self.0, address(first_free)..address(end));
            first_free = end + 1;
        }
        pages
    }

    /// The addresses of all its objects.
    pub fn objects(self) -> impl Iterator<Item = usize> {
        let fields = self.fields();
        (0..fields.count.get() as usize).map(|n| fields.first.get() + n * fields.stride.get())
    }
}

zeroed_struct! {
    struct Lists {
        full: List,
        partial: List,
        // Newest first.
        free: List,
    }
}

zeroed_struct! {
    /// Every slab is on the list that its count of objects in use says.
    struct Slabs {
        count: Plain<usize>,
        free: Plain<usize>,
        in_use: Plain<usize>,
        colour: Plain<usize>,
        nodes: [Lists; MAX_NODES],
    }
}

hints!(Hints of Slabs);

impl Hints<'_> {
    /// The slabs, those that are free, and the objects that are out of theirs.
    fn counts(self) -> [usize; 3] {
        [&self.0.count, &self.0.free, &self.0.in_use].map(Plain::get)
    }

    fn has_partial(self, node: usize) -> bool {
        self.0.nodes[node].partial.front().is_some()
    }
}

zeroed_struct! {
    /// Slabs of one type of object. The shape is set before the first slab.
    pub struct Cache {
        stride: Plain<usize>,
        align: Plain<usize>,
        slab_bytes: Plain<usize>,
        per_slab: Plain<usize>,
        slabs: Lock<Slabs>,
    }
}

impl Slabs {
    fn list(&self, slab: Slab) -> &List {
        let (lists, fields) = (&self.nodes[slab.0.node()], slab.fields());
        match fields.in_use.get() {
            _ if fields.away.get() => &lists.full,
            0 => &lists.free,
            in_use if in_use == fields.count.get() => &lists.full,
            _ => &lists.partial,
        }
    }

    /// Sets a slab's state, and moves it to the list for that.
    #[inline]
    fn set(&self, slab: Slab, in_use: u16, away: bool) {
        let (old, fields) = (self.list(slab), slab.fields());
        self.in_use.add((in_use as usize).wrapping_sub(fields.in_use.get().into()));
        fields.in_use.set(in_use);
        fields.away.set(away);
        let (new, free) = (self.list(slab), &self.nodes[slab.0.node()].free);
        if core::ptr::eq(old, new) {
            return;
        }
        old.remove(slab.0);
        self.free.sub(core::ptr::eq(old, free).into());
        if core::ptr::eq(new, free) {
            self.free.add(1);
            notes().freed.add(slab.0.len());
            new.push_front(slab.0);
        } else {
            // At the back, a partial slab has the most time to become free.
            new.push_back(slab.0);
        }
    }
}

/// The largest object.
pub const MAX_SIZE: usize = 1 << 30;

impl Cache {
    /// Chooses the smallest slab of 2^n pages, `min_slab` bytes or more, that wastes at most an
    /// eighth. `size` and `align` are at most [`MAX_SIZE`], and `size` is at least 8.
    pub fn set_shape(&self, size: usize, align: usize, min_slab: usize) {
        let stride = align_up(size, align);
        let mut bytes = min_slab.max(sys::page_size());
        let per_slab = loop {
            let fits = |n: &usize| align_up(2 * n, align.max(LINE)) + n * stride <= bytes;
            let count = (0..=bytes / (stride + 2)).rev().find(fits).unwrap_or(0);
            let thrifty = (bytes - count * (stride + 2)) * 8 <= bytes;
            // Beyond 1 MiB a slab has one object, which keeps the reciprocal exact.
            match count {
                1.. if bytes > 1 << 20 => break 1,
                1.. if thrifty || bytes == 1 << 20 => break count,
                _ => bytes *= 2,
            }
        };
        self.stride.set(stride);
        self.align.set(align);
        self.per_slab.set(per_slab);
        self.slab_bytes.set(bytes);
    }

    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.stride.get()
    }

    /// A slab of raw objects that is not yet part of the cache.
    pub fn grow_begin(&'static self, node: usize, class: Option<Class>) -> Option<Slab> {
        let (bytes, count, stride) = (self.slab_bytes.get(), self.per_slab.get(), self.stride());
        let dense = self.usage().slabs >= 2 && stride <= page::DENSE_MAX;
        let slab = Slab(page::alloc(Order {
            len: bytes,
            align: self.align.get(),
            kind: Kind::Slab,
            node,
            dense,
        })?);
        let step = self.align.get().max(LINE);
        let indices = align_up(2 * count, step);
        let colours = (bytes - indices - count * stride).min(4096) / step + 1;
        let colour = {
            let slabs = self.slabs.lock();
            slabs.colour.add(1);
            (slabs.colour.get() - 1) % colours
        };
        let fields = slab.fields();
        fields.cache.set(self as *const Cache as usize);
        fields.first.set(slab.0.start() + indices + colour * step);
        fields.class.set(class.map_or(0, |class| class.index() as u8 + 1));
        fields.stride.set(stride);
        fields.reciprocal.set((1u64 << 40).div_ceil(stride as u64));
        fields.count.set(count as u16);
        (0..count as u16).for_each(|n| slab.index(n).set(n + 1));
        slab.index(count as u16 - 1).set(END);
        Some(slab)
    }

    /// Adds a slab from [`Cache::grow_begin`], whose objects are now constructed, and takes one.
    pub fn grow_end(&self, slab: Slab) -> usize {
        let slabs = self.slabs.lock();
        slabs.count.add(1);
        slabs.free.add(1);
        slabs.list(slab).push_front(slab.0);
        let mut object = [0];
        Self::take_from(&slabs, slab, &mut object);
        object[0]
    }

    fn take_from(slabs: &Slabs, slab: Slab, objects: &mut [usize]) -> usize {
        let fields = slab.fields();
        let taken = objects.len().min((fields.count.get() - fields.in_use.get()).into());
        for address in &mut objects[..taken] {
            let object = fields.next_free.get();
            if object >= fields.count.get() {
                misuse(Misuse::CorruptList, slab.0.start());
            }
            fields.next_free.set(slab.index(object).get());
            slab.index(object).set(IN_USE);
            *address = fields.first.get() + object as usize * fields.stride.get();
            fields.pages.touch(slab.0, *address..*address + fields.stride.get());
        }
        slabs.set(slab, fields.in_use.get() + taken as u16, false);
        taken
    }

    /// Fills as much of `objects` as the slabs on `node` can, and says how much.
    pub(super) fn take(&self, node: usize, objects: &mut [usize]) -> usize {
        let slabs = self.slabs.lock();
        let lists = &slabs.nodes[node % MAX_NODES];
        let mut taken = 0;
        while taken < objects.len() {
            let Some(run) = lists.partial.front().or(lists.free.front()) else { break };
            taken += Self::take_from(&slabs, Slab(run), &mut objects[taken..]);
        }
        taken
    }

    pub fn take_one(&self, node: usize) -> Option<usize> {
        let mut object = [0];
        (self.take(node, &mut object) == 1).then_some(object[0])
    }

    /// The slab of this cache that holds `address`. Aborts if there is none.
    #[inline]
    fn slab_of(&self, address: usize) -> Slab {
        let slab = page::lookup(address).filter(|run| run.kind() == Kind::Slab).map(Slab);
        slab.filter(|slab| core::ptr::eq(slab.cache(), self))
            .unwrap_or_else(|| misuse(Misuse::WrongCache, address))
    }

    /// Takes objects back. Never releases a slab.
    pub fn free_block(&self, objects: &[usize]) {
        let slabs = self.slabs.lock();
        for &address in objects {
            let slab = self.slab_of(address);
            let (object, fields) = (slab.object(address), slab.fields());
            if slab.index(object).get() != IN_USE {
                misuse(Misuse::DoubleFree, address);
            }
            slab.index(object).set(fields.next_free.get());
            fields.next_free.set(object);
            slabs.set(slab, fields.in_use.get() - 1, fields.away.get());
        }
    }

    /// Takes out the slab that has been free longest. The caller destroys its objects and gives its
    /// run to the page allocator.
    pub fn reap(&self) -> Option<Slab> {
        if self.usage().free_slabs == 0 {
            return None;
        }
        let slabs = self.slabs.lock();
        let slab =
            Slab(slabs.nodes[..settings().nodes].iter().find_map(|lists| lists.free.back())?);
        slabs.list(slab).remove(slab.0);
        slabs.count.sub(1);
        slabs.free.sub(1);
        slab.fields().pages.forget();
        Some(slab)
    }

    /// Returns the free pages of the next partial slab on `node`; false if the pass has had them
    /// all. Only for a cache whose free objects need not keep their contents.
    pub(super) fn shrink_one(&self, node: usize, scan: &Scan) -> bool {
        if !self.slabs.peek().has_partial(node) {
            return false;
        }
        let slabs = self.slabs.lock();
        let Some(slab) = slabs.nodes[node].partial.visit_front(scan.pass).map(Slab) else {
            return false;
        };
        let fields = slab.fields();
        let due = fields.pages.age(slab.free_pages(), scan.everything);
        if due != 0 && !scan.spares(slab.0) {
            slabs.set(slab, fields.in_use.get(), true);
            drop(slabs);
            // SAFETY: the pages are free, and a slab that is away serves no request.
            let gone = unsafe { FreePages::discard(slab.0, due) };
            let slabs = self.slabs.lock();
            fields.pages.note_discarded(gone);
            slabs.set(slab, fields.in_use.get(), false);
        }
        true
    }

    /// Reads the counts without the lock.
    pub fn usage(&self) -> Usage {
        let [slabs, free_slabs, in_use] = self.slabs.peek().counts();
        Usage {
            slabs,
            free_slabs,
            taken: in_use.wrapping_mul(self.stride()),
            per_slab: self.per_slab.get(),
            slab_bytes: self.slab_bytes.get(),
        }
    }

    /// Checks the lists and every index array; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(&self) {
        let slabs = self.slabs.lock();
        let (mut count, mut in_use) = (0, 0);
        for list in slabs.nodes.iter().flat_map(|lists| [&lists.full, &lists.partial, &lists.free])
        {
            for slab in list.iter().map(Slab) {
                let fields = slab.fields();
                assert!(core::ptr::eq(slabs.list(slab), list) && core::ptr::eq(slab.cache(), self));
                let next = |&n: &u16| (n != END).then(|| slab.index(n).get());
                let free = core::iter::successors(Some(fields.next_free.get()), next).count() - 1;
                let used =
                    (0..fields.count.get()).filter(|&n| slab.index(n).get() == IN_USE).count();
                assert_eq!((used, used + free), (fields.in_use.get().into(), self.per_slab.get()));
                (count, in_use) = (count + 1, in_use + used);
            }
        }
        assert_eq!((count, in_use), (slabs.count.get(), slabs.in_use.get()));
    }
}

/// The counts of a cache.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub slabs: usize,
    pub free_slabs: usize,
    /// The bytes of the objects that are out of their slabs.
    pub taken: usize,
    pub per_slab: usize,
    pub slab_bytes: usize,
}
