//! A slab and its own free list, as its owner sees them while no claim is open on it.

use super::bitmap::{Bitmap, MOST_BITS};
use super::count::SLAB_COUNTS;
use super::erased::{self, link_to};
use super::free_map::{FreeMap, Shape};
use super::remote::{Chain, Freed, Links, NIL, Remote};
use crate::block::{Class, mark};
use crate::budget::FreePages;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Order, Payload, Run};
use crate::settings::modes::{self, HARDENED};
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use core::sync::atomic::{AtomicU16, fence};

/// The size and the alignment of every slab. Links are 16-bit offsets, so none leads out of it.
pub const SLAB_BYTES: usize = 64 << 10;

/// Objects are linked one such piece at a time, so that unused pages stay untouched.
const PIECE: usize = 4096;
const PIECES: usize = SLAB_BYTES / PIECE;

/// Whether `offset` is a multiple of the size that `magic` was made from; both are below 2^16.
#[inline(always)]
pub fn divides(magic: u32, offset: usize) -> bool {
    (offset as u32).wrapping_mul(magic) < magic
}

// SAFETY: an atomic integer.
unsafe impl Zeroed for Remote {}

zeroed_struct! {
    /// Any thread reads `class` and `magic`, and uses `remote`. The rest is the owner's, or belongs
    /// to the node's lock while the slab is listed.
    ///
    /// `capacity = out + the own list + the free map + the free objects of unlinked pieces`
    pub struct Fields {
        pub remote: Remote,
        class: Plain<u8>,
        pub active: Plain<bool>,
        capacity: Plain<u16>,
        pub magic: Plain<u32>,
        // No object from here on is in use or linked.
        pub limit: Plain<u16>,
        // The batches that other threads have open on it. Any thread changes it.
        batches: AtomicU16,
        // The thread that last allocated from it, unless it has turned out to be shared.
        pub user: Plain<u32>,
        // The own list and the objects not on it; while a claim is open, its word has these.
        pub head: Plain<u16>,
        pub out: Plain<u16>,
        // A bit for each piece that has free objects on no list. Those are all that start in it,
        // unless the slab has a `bitmap` of them.
        unlinked: Plain<u16>,
        // It is active, and the budget has room for it to stay so when it is empty.
        pub may_be_empty: Plain<bool>,
        // Which of its owner's two partial lists, or of the node's, it is on.
        pub list: Plain<u8>,
        // The objects in use when the reclaimer last looked, and when the slab was last trimmed;
        // `u16::MAX` if it has been allocated from since.
        pub seen_out: Plain<u16>,
        pub trimmed_out: Plain<u16>,
        pub pages: FreePages,
        // The claim's word when the reclaimer last looked.
        pub seen_word: Plain<u64>,
        // Since it was last trimmed: the address of that bitmap, and the pieces that had no live
        // object.
        bitmap: Plain<usize>,
        idle: Plain<u16>,
        // Those of them that are still unlinked. No live object starts there, and the free ones may have
        // lost their marks. Any thread reads it.
        vacant: Plain<u16>,
        // The frees that this has slowed down.
        wary_frees: Plain<u8>,
        free_map: FreeMap,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Fields {}

/// A run of kind `Slub`.
#[derive(Clone, Copy)]
pub struct Slab(pub &'static Run);

impl core::ops::Deref for Slab {
    type Target = Fields;
    #[inline(always)]
    fn deref(&self) -> &Fields {
        self.0.payload()
    }
}

impl Links for Slab {
    #[inline(always)]
    unsafe fn link(&self, object: u16, next: u16) {
        // SAFETY: the caller's promise.
        unsafe {
            if modes::any(HARDENED) {
                erased::check_start(self.address(object));
            }
            (self.address(object) as *mut u32).write_unaligned(link_to(next))
        }
    }
}

/// Free objects of one slab that are on no list of its. Whoever has this value holds them.
pub struct Loose {
    slab: Slab,
    chain: Chain,
}

impl Loose {
    /// # Safety
    /// The caller gives up the objects of `chain`, which are in `slab`.
    #[inline(always)]
    pub unsafe fn new(slab: Slab, chain: Chain) -> Loose {
        Loose { slab, chain }
    }

    /// One object. Aborts if none starts at `block`.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `slab`.
    #[inline(always)]
    pub unsafe fn one(slab: Slab, block: usize) -> Loose {
        Loose { slab, chain: Chain::of(slab.object(block)) }
    }

    #[inline(always)]
    pub fn slab(&self) -> Slab {
        self.slab
    }

    /// The offset of the first.
    #[inline(always)]
    pub fn head(&self) -> u16 {
        self.chain.head
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        usize::from(self.chain.count) * self.slab.class().size()
    }

    /// Puts them on the own list of their slab, which the caller owns.
    #[inline]
    pub fn take_back(self) {
        let Loose { slab, chain } = self;
        let Some(out) = slab.out.get().checked_sub(chain.count) else {
            misuse(Misuse::DoubleFree, slab.address(chain.head));
        };
        // SAFETY: this value holds the objects.
        unsafe { slab.link(chain.tail, slab.head.get()) };
        slab.head.set(chain.head);
        slab.out.set(out);
    }

    /// Frees them through their slab's remote word. They come back only with `NeedsLock`.
    #[inline]
    pub fn free_remotely(self, has_node_lock: bool) -> Result<Freed, Loose> {
        // SAFETY: this value holds the objects, and is gone if they are pushed.
        match unsafe { self.slab.remote.free(self.chain, &self.slab, has_node_lock) } {
            Freed::NeedsLock => return Err(self),
            Freed::Adopted => self.take_back(),
            freed => return Ok(freed),
        }
        Ok(Freed::Adopted)
    }
}

/// The class of the object at `block` in `run`, a slab, if one starts there. It may be free.
#[inline(always)]
pub fn class_at(run: &'static Run, block: usize) -> Option<Class> {
    Slab(run).has_object_at(block % SLAB_BYTES).then(|| Slab(run).class())
}

/// The size of the object at `block` in `run`, a slab. Aborts if no object starts there.
#[inline]
pub fn usable_size(run: &'static Run, block: usize) -> usize {
    Slab(run).object(block);
    Slab(run).class().size()
}

impl Slab {
    /// A frozen, empty slab from the page allocator.
    pub fn new(class: Class, node: usize, dense: bool) -> Option<Slab> {
        let order = Order { len: SLAB_BYTES, align: SLAB_BYTES, kind: Kind::Slub, node, dense };
        let slab = Slab(page::alloc(order)?);
        slab.format(class);
        Some(slab)
    }

    /// Makes an empty, frozen slab serve `class`, from its first object up.
    pub fn format(self, class: Class) {
        self.remote.freeze_and_collect();
        self.class.set(class.index() as u8);
        self.capacity.set((SLAB_BYTES as u32 / class.size() as u32) as u16);
        self.magic.set(u32::MAX / class.size() as u32 + 1);
        self.head.set(NIL);
        self.out.set(0);
        self.unlinked.set(u16::MAX);
        self.limit.set(0);
        self.vacant.set(0);
        self.user.set(0);
        self.note_use();
        SLAB_COUNTS.add(class, 1);
    }

    /// Notes that objects are about to be taken from it. The fast path cannot say which pages those
    /// are in, so all count as resident.
    #[inline]
    pub fn note_use(self) {
        self.seen_out.set(u16::MAX);
        self.trimmed_out.set(u16::MAX);
        self.pages.forget();
    }

    /// Ends the life of an empty, frozen slab as one of its class. It can be formatted again.
    pub fn retire(self) -> &'static Run {
        if modes::any(HARDENED) {
            self.erase();
        }
        self.limit.set(0);
        self.release_bitmap();
        self.pages.forget();
        SLAB_COUNTS.add(self.class(), -1);
        self.0
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        Class::from_index(self.class.get())
    }

    pub fn capacity(self) -> u16 {
        self.capacity.get()
    }

    /// Objects on the own list or not yet linked.
    pub fn available(self) -> u16 {
        self.capacity() - self.out.get()
    }

    #[inline(always)]
    pub fn address(self, object: u16) -> usize {
        self.0.start() + object as usize
    }

    #[inline(always)]
    fn has_object_at(self, offset: usize) -> bool {
        offset < self.limit.get().into() && divides(self.magic.get(), offset)
    }

    /// The offset of the object at `block`. Aborts if no object starts there.
    #[inline(always)]
    pub fn object(self, block: usize) -> u16 {
        let offset = block % SLAB_BYTES;
        if !self.has_object_at(offset) {
            misuse(Misuse::NoBlock, block);
        }
        if self.vacant.get() >> (offset / PIECE) & 1 != 0 {
            misuse(Misuse::DoubleFree, block);
        }
        offset as u16
    }

    /// The same for an object that the program frees. Also aborts if it is marked as free.
    #[inline(always)]
    pub fn live_object(self, block: usize) -> u16 {
        let object = self.object(block);
        // SAFETY: it is an object.
        if unsafe { mark::is_set(block) } {
            misuse(Misuse::DoubleFree, block);
        }
        object
    }

    /// Whether the fast path of `free` could take an object of a vacant piece.
    #[inline(always)]
    pub fn has_vacancies(self) -> bool {
        let vacant = self.vacant.get();
        vacant != 0 && vacant.trailing_zeros() as usize * PIECE < self.limit.get().into()
    }

    /// Counts a batch, unless the slab has vacancies. Its fast path knows a second free only by the
    /// mark, so no page is returned until [`Slab::end_batch`].
    #[inline]
    pub fn start_batch(self) -> bool {
        if self.has_vacancies() {
            return false;
        }
        // SeqCst pairs with the fence in `trim`: that sees the count, or this sees the vacancies.
        self.batches.fetch_add(1, SeqCst);
        let is_whole = !self.has_vacancies();
        if !is_whole {
            self.end_batch();
        }
        is_whole
    }

    /// The batch's objects have not been sent yet.
    #[inline]
    pub fn end_batch(self) {
        // Release pairs with the Acquire in `trim`: the batch has read its last mark.
        self.batches.fetch_sub(1, Release);
    }

    /// Counts a free that has missed for the vacancies. A slab that is busy gets those pieces back.
    #[cold]
    pub fn count_wary_free(self) {
        self.wary_frees.set(self.wary_frees.get().wrapping_add(1));
        while self.wary_frees.get() == 0 && self.has_vacancies() {
            self.note_use();
            self.link_from_bitmap(1);
        }
    }

    /// The successor of `object` on the own list. Aborts if the list has led astray.
    fn next(self, object: u16) -> u16 {
        if !self.has_object_at(object.into()) {
            misuse(Misuse::CorruptList, self.0.start());
        }
        // SAFETY: the start of an object of this slab.
        unsafe { (self.address(object) as *const u16).read() }
    }

    /// Takes the remote frees, and leaves the slab frozen; see `Remote::freeze_and_collect`.
    #[inline]
    pub fn take_remote(self) -> Option<Loose> {
        self.remote.freeze_and_collect().map(|chain| Loose { slab: self, chain })
    }

    /// Moves the remote frees to the own list; false if there were none.
    #[inline]
    pub fn collect(self) -> bool {
        self.take_remote().map(Loose::take_back).is_some()
    }

    /// The indices of the objects that start in pieces `first..end`.
    fn objects_in(self, first: usize, end: usize) -> core::ops::Range<usize> {
        let index = |piece: usize| {
            let rounded_up = piece * PIECE + self.class().size() - 1;
            (rounded_up as u32 / self.class().size() as u32).min(self.capacity().into()) as usize
        };
        index(first)..index(end)
    }

    fn bitmap(self) -> Option<Bitmap> {
        let address = Some(self.bitmap.get()).filter(|&address| address != 0)?;
        // SAFETY: `trim` has made it for this capacity, and `retire` takes it away.
        Some(unsafe { Bitmap::at(address, self.capacity().into()) })
    }

    #[inline]
    fn release_bitmap(self) {
        if let Some(bitmap) = self.bitmap() {
            self.bitmap.set(0);
            bitmap.release();
        }
    }

    /// The indices of the free objects of an unlinked piece.
    fn unlinked_in(self, piece: usize) -> impl DoubleEndedIterator<Item = usize> {
        let bitmap = self.bitmap();
        self.objects_in(piece, piece + 1)
            .filter(move |&index| bitmap.is_none_or(|bits| bits.get(index)))
    }

    fn unlinked_objects(self) -> impl Iterator<Item = usize> {
        let pieces = (0..PIECES).filter(move |piece| self.unlinked.get() >> piece & 1 != 0);
        pieces.flat_map(move |piece| self.unlinked_in(piece))
    }

    /// `link_more` for a slab that has been trimmed. Pieces that are still resident come first.
    #[cold]
    fn link_from_bitmap(self, mut pieces: usize) {
        while self.unlinked.get() != 0 && (pieces > 0 || self.head.get() == NIL) {
            let resident = self.unlinked.get() & !self.idle.get();
            let piece = if resident != 0 { resident } else { self.unlinked.get() }.trailing_zeros();
            self.unlinked.set(self.unlinked.get() & !(1 << piece));
            self.vacant.set(self.vacant.get() & !(1 << piece));
            for index in self.unlinked_in(piece as usize).rev() {
                let object = (index * self.class().size()) as u16;
                // SAFETY: a free object of this slab, on no list.
                unsafe {
                    self.link(object, self.head.get());
                    mark::set(self.address(object));
                }
                self.head.set(object);
                self.limit.set(self.limit.get().max(object + 1));
            }
            pieces = if resident.is_power_of_two() { 0 } else { pieces.saturating_sub(1) };
        }
        if self.unlinked.get() == 0 {
            self.release_bitmap();
        }
    }

    /// Takes up to `pieces` unlinked pieces of a slab that has not been trimmed. Gives the offsets of the
    /// first and the last of their objects.
    #[inline(always)]
    fn take_pieces(self, pieces: usize) -> Option<(usize, usize)> {
        let size = self.class().size();
        while self.unlinked.get() != 0 {
            let first = self.unlinked.get().trailing_zeros() as usize;
            let count = pieces.min((self.unlinked.get() >> first).trailing_ones() as usize);
            self.unlinked.set(self.unlinked.get() & !((((1u32 << count) - 1) << first) as u16));
            let objects = self.objects_in(first, first + count);
            if !objects.is_empty() {
                let last = (objects.end - 1) * size;
                self.limit.set(self.limit.get().max(last as u16 + 1));
                return Some((objects.start * size, last));
            }
        }
        None
    }

    /// Fills the empty own list from up to `pieces` unlinked pieces.
    fn link_more(self, pieces: usize) {
        if self.bitmap.get() != 0 {
            return self.link_from_bitmap(pieces);
        }
        let Some((mut object, last)) = self.take_pieces(pieces) else { return };
        let (base, size) = (self.0.start(), self.class().size());
        // SAFETY: a free object of this slab. Not `link`, which loads the base each time.
        let link = |object: usize, next: u16| unsafe {
            ((base + object) as *mut u16).write(next);
            mark::set(base + object);
        };
        self.head.set(object as u16);
        while object < last {
            link(object, (object + size) as u16);
            object += size;
        }
        link(last, NIL);
    }

    /// Takes one of the available objects, linking up to `pieces` more pieces if need be.
    #[inline]
    pub fn pop(self, pieces: usize) -> usize {
        if modes::any(HARDENED) {
            let object = [Plain::zero()];
            self.pop_erased(&object, pieces);
            return object[0].get();
        }
        if self.head.get() == NIL {
            self.link_more(pieces);
        }
        let object = self.head.get();
        self.head.set(self.next(object));
        self.out.set(self.out.get() + 1);
        // SAFETY: `next` has found that it is an object, and it has left the list.
        unsafe {
            if self.out.get() > self.capacity() || !mark::is_set(self.address(object)) {
                misuse(Misuse::CorruptList, self.address(object));
            }
            mark::clear(self.address(object));
        }
        self.address(object)
    }

    #[inline(always)]
    fn shape(self) -> Shape {
        Shape { size: self.class().size(), magic: self.magic.get() }
    }

    /// Gives a slab that has just been formatted a free map. `None` if there is no memory for that.
    pub fn start_free_map(self) -> Option<()> {
        self.free_map.start(self.shape())
    }

    /// Adds `objects` to the free map, and says how many they were. Aborts if it has one already.
    ///
    /// # Safety
    /// They are free objects of this slab on no list, and the caller counts them as available.
    #[inline(always)]
    pub unsafe fn add_to_free_map(self, objects: impl Iterator<Item = u16>) -> u16 {
        let added = self.free_map.add(self.shape(), objects);
        added.unwrap_or_else(|object| misuse(Misuse::DoubleFree, self.address(object)))
    }

    /// Moves the own list to the free map. Aborts if the program has written to a link or a mark.
    #[inline(never)]
    fn map_own_list(self) {
        let (base, limit, mut head) = (self.0.start(), self.limit.get(), self.head.get());
        let pop = || {
            let object = Some(head).filter(|&object| object != NIL)?;
            let address = base + usize::from(object);
            // SAFETY: the address is in the slab, and only a free object has the mark.
            let next = if object < limit { unsafe { erased::unlink(address) } } else { None };
            head = next.unwrap_or_else(|| misuse(Misuse::CorruptList, address));
            Some(object)
        };
        // SAFETY: each has just left the list.
        unsafe { self.add_to_free_map(core::iter::from_fn(pop)) };
        self.head.set(NIL);
    }

    /// Adds the own list to the free map, or else up to `pieces` unlinked pieces.
    #[inline(never)]
    fn map_more(self, pieces: usize) {
        if self.head.get() == NIL && self.bitmap.get() != 0 {
            self.link_from_bitmap(1);
        }
        if self.head.get() != NIL {
            return self.map_own_list();
        }
        let (first, last) =
            self.take_pieces(pieces).unwrap_or_else(|| misuse(Misuse::CorruptList, self.0.start()));
        let objects = (first..last + 1).step_by(self.class().size());
        if objects.len() == self.capacity().into() {
            return self.free_map.fill(self.shape(), self.capacity());
        }
        // SAFETY: they have just left their pieces.
        unsafe { self.add_to_free_map(objects.map(|object| object as u16)) };
    }

    /// Under the hardened backend, fills `objects` with available ones. They have no link and no mark.
    #[inline(never)]
    pub fn pop_erased(self, objects: &[Plain<usize>], pieces: usize) {
        while self.head.get() != NIL || usize::from(self.free_map.count()) < objects.len() {
            self.map_more(pieces);
        }
        self.free_map.take(self.shape(), self.0.start(), objects);
        self.out.set(self.out.get() + objects.len() as u16);
    }

    /// Under the hardened backend, leaves an empty slab with only zeroes, or with what the program has
    /// written to it since it freed the objects.
    #[cold]
    fn erase(self) {
        self.map_own_list();
        if self.free_map.count() < self.capacity() {
            let used = PIECES - self.vacant.get().leading_zeros() as usize;
            let (start, size) = (self.0.start(), self.class().size());
            let end = usize::from(self.limit.get())
                .max(used * PIECE)
                .min(usize::from(self.capacity()) * size);
            // SAFETY: the slab is empty.
            unsafe { erased::unlink_all(start..start + end, size) };
        }
        self.free_map.end(self.shape());
        page::note_used(self.0.range());
    }

    /// The objects of the list that starts at `head`, up to `most` of them.
    fn list(self, head: u16, most: u16) -> impl Iterator<Item = u16> {
        let mut cursor = head;
        let step = move || {
            let object = Some(cursor).filter(|&object| object != NIL)?;
            cursor = self.next(object);
            Some(object)
        };
        core::iter::from_fn(step).take(most.into())
    }

    /// Takes back the `freed` objects, and returns the pages that only free objects touch to the
    /// system.
    ///
    /// It writes to no object, since after a `fork` that would copy the page. The free objects go
    /// from their lists into a bitmap, and are linked again when they are needed.
    pub fn trim(self, freed: Option<Loose>) {
        let remote = freed.as_ref().map(|objects| objects.chain);
        let size = self.class().size();
        let remote_list = remote.into_iter().flat_map(|chain| self.list(chain.head, chain.count));
        let listed = self.list(self.head.get(), self.capacity()).chain(remote_list);
        let (mut free, mut unlinked) = ([0u64; MOST_BITS / 64], 0);
        let offsets = listed.map(usize::from).chain(self.free_map.objects(self.shape()));
        for index in offsets.map(|object| object / size).chain(self.unlinked_objects()) {
            if free[index / 64] >> (index % 64) & 1 != 0 {
                misuse(Misuse::DoubleFree, self.address((index * size) as u16));
            }
            free[index / 64] |= 1 << (index % 64);
            unlinked |= 1 << (index * size / PIECE);
        }
        let touching = |piece: usize| piece * PIECE / size..self.objects_in(piece, piece + 1).end;
        let is_idle =
            |piece: &usize| touching(*piece).all(|index| free[index / 64] >> (index % 64) & 1 != 0);
        let idle = (0..PIECES).filter(is_idle).fold(0u16, |all, piece| all | 1 << piece);
        let due = self.pages.age(idle.into(), true);
        if due != 0 && modes::any(HARDENED) {
            let mut checked = 0;
            for piece in (0..PIECES).filter(|piece| idle >> piece & 1 != 0) {
                for index in touching(piece).start.max(checked)..touching(piece).end {
                    // SAFETY: the object is free.
                    unsafe { erased::check(self.0.start() + index * size, size) };
                }
                checked = touching(piece).end;
            }
        }
        let is_needed = due != 0 || remote.is_some();
        let bitmap = || self.bitmap().or_else(|| Bitmap::new(self.capacity().into()));
        if let Some(bitmap) = is_needed.then(bitmap).flatten() {
            bitmap.copy_from(&free);
            self.bitmap.set(bitmap.address());
            self.unlinked.set(unlinked);
            self.idle.set(idle);
            self.vacant.set(idle & unlinked);
            let in_use = (PIECES - (!idle).leading_zeros() as usize) * PIECE;
            self.limit.set(usize::from(self.limit.get()).min(in_use.max(1)) as u16);
            self.head.set(NIL);
            self.free_map.clear(self.shape());
            self.out.set(self.out.get().saturating_sub(remote.map_or(0, |chain| chain.count)));
            // Pairs with `start_batch`. The Acquire pairs with `end_batch`.
            fence(SeqCst);
            if self.batches.load(Acquire) != 0 {
                return;
            }
            // SAFETY: no live object and no link is in these pieces, and the slab is frozen for us.
            self.pages.note_discarded(unsafe {
                FreePages::discard(self.0, if due == 0 { 0 } else { idle.into() })
            });
        } else if let Some(objects) = freed {
            objects.take_back();
        }
        self.trimmed_out.set(self.out.get());
    }

    /// Checks the equation of the counts; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(self) {
        assert_eq!((self.0.kind(), self.0.len()), (Kind::Slub, SLAB_BYTES));
        assert!(page::lookup(self.0.end() - 1).is_some_and(|run| run.is(self.0)));
        let listed = self.list(self.head.get(), self.capacity()).count();
        let mapped = self.free_map.objects(self.shape()).count();
        assert_eq!(mapped, self.free_map.count().into());
        assert_eq!(self.unlinked_objects().count() + listed + mapped, self.available() as usize);
        assert!(self.remote.peek().count <= self.out.get());
        assert!(!self.remote.is_full());
    }
}
