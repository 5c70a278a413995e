//! A slab's descriptor, as its owner sees it while no claim is open on it.

use super::bitmap::Bitmap;
use super::count::SLAB_COUNTS;
use super::erased::{self, link_to};
use super::free_map::{FreeMap, Shape};
use super::remote::{Links, NIL, Remote};
use crate::block::{Class, mark};
use crate::budget::FreePages;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::{Misuse, misuse};
use crate::page::{self, Kind, Order, Payload, Run};
use crate::settings::modes::{self, HARDENED};
use core::sync::atomic::AtomicU16;
use core::sync::atomic::Ordering::{Release, SeqCst};

/// The size and the alignment of every slab. Links are 16-bit offsets, so none leads out of it.
pub const SLAB_BYTES: usize = 64 << 10;

/// Objects are linked one such piece at a time, so that unused pages stay untouched.
pub(super) const PIECE: usize = 4096;
pub(super) const PIECES: usize = SLAB_BYTES / PIECE;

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
        pub(super) batches: AtomicU16,
        // The thread that last allocated from it, unless it has turned out to be shared.
        pub user: Plain<u32>,
        // The own list and the objects not on it; while a claim is open, its word has these.
        pub head: Plain<u16>,
        pub out: Plain<u16>,
        // A bit for each piece that has free objects on no list. Those are all that start in it,
        // unless the slab has a `bitmap` of them.
        pub(super) unlinked: Plain<u16>,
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
        pub(super) bitmap: Plain<usize>,
        pub(super) idle: Plain<u16>,
        // The pieces that have been idle at any trim, and unlinked ever since. No live object starts there,
        // and the free ones may have lost their marks, or kept their links. Any thread reads it.
        pub(super) vacant: Plain<u16>,
        // The frees that this has slowed down.
        pub(super) wary_frees: Plain<u8>,
        pub(super) free_map: FreeMap,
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

    /// The successor of `object` on the own list. Aborts if the list has led astray.
    pub(super) fn next(self, object: u16) -> u16 {
        if !self.has_object_at(object.into()) {
            misuse(Misuse::CorruptList, self.0.start());
        }
        // SAFETY: the start of an object of this slab.
        unsafe { (self.address(object) as *const u16).read() }
    }

    /// The indices of the objects that start in pieces `first..end`.
    pub(super) fn objects_in(self, first: usize, end: usize) -> core::ops::Range<usize> {
        let index = |piece: usize| {
            let rounded_up = piece * PIECE + self.class().size() - 1;
            (rounded_up as u32 / self.class().size() as u32).min(self.capacity().into()) as usize
        };
        index(first)..index(end)
    }

    pub(super) fn bitmap(self) -> Option<Bitmap> {
        let address = Some(self.bitmap.get()).filter(|&address| address != 0)?;
        // SAFETY: `trim` has made it for this capacity, and `retire` takes it away.
        Some(unsafe { Bitmap::at(address, self.capacity().into()) })
    }

    #[inline]
    pub(super) fn release_bitmap(self) {
        if let Some(bitmap) = self.bitmap() {
            self.bitmap.set(0);
            bitmap.release();
        }
    }

    /// The indices of the free objects of an unlinked piece.
    pub(super) fn unlinked_in(self, piece: usize) -> impl DoubleEndedIterator<Item = usize> {
        let bitmap = self.bitmap();
        self.objects_in(piece, piece + 1)
            .filter(move |&index| bitmap.is_none_or(|bits| bits.get(index)))
    }

    pub(super) fn unlinked_objects(self) -> impl Iterator<Item = usize> {
        let pieces = (0..PIECES).filter(move |piece| self.unlinked.get() >> piece & 1 != 0);
        pieces.flat_map(move |piece| self.unlinked_in(piece))
    }

    #[inline(always)]
    pub(super) fn shape(self) -> Shape {
        Shape { size: self.class().size(), magic: self.magic.get() }
    }

    /// The objects of the list that starts at `head`, up to `most` of them.
    pub(super) fn list(self, head: u16, most: u16) -> impl Iterator<Item = u16> {
        let mut cursor = head;
        let step = move || {
            let object = Some(cursor).filter(|&object| object != NIL)?;
            cursor = self.next(object);
            Some(object)
        };
        core::iter::from_fn(step).take(most.into())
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
