//! The fast paths, and the thread-private record of an owned slab that they work on.
//!
//! A signal handler may run at any instruction, and may give the slab away and reuse the claim.
//! So a fast path reads the word first and everything else after it; if anything changed in
//! between, the exchange fails. The word is in the thread's own memory and not in the descriptor
//! because even a failed unlocked exchange writes, and would undo an update by the next owner.

use super::slab::{SLAB_BYTES, Slab, divides};
use super::word::{self, ONE_CALL, ONE_OBJECT, STOPS_A_FREE, Word};
use crate::block::{Class, UNIT};
use crate::os::arch::{local_exchange, prefetch, with_low16};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::{opaque, signal_fence};
use crate::page::Run;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

/// The largest request that `malloc` looks up directly.
pub const DIRECT_MAX: usize = 1024;

zeroed_struct! {
    /// One slot of a thread's table: for a slab that it owns, or without a `run` for a batch of
    /// remote frees. One thread at a time writes it, so all its accesses are relaxed. While `limit`
    /// is zero, both fast paths refuse it.
    #[repr(align(32))]
    pub struct Claim {
        word: AtomicU64,
        base: Plain<usize>,
        // Offsets from here on are not yet linked, or are no object.
        limit: Plain<u16>,
        size: Plain<u16>,
        // 2^32 over the object size, rounded up: tests an offset for divisibility.
        magic: Plain<u32>,
        pub(super) run: Link<Run>,
    }
}

/// Why a fast path gave up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    Slow,
    /// A signal handler got in between.
    Raced,
}

impl Claim {
    /// The class of the slab that it was last opened on.
    #[inline(always)]
    pub(super) fn class(&self) -> Class {
        Class::of(self.size.get().into()).unwrap_or(Class::from_index(0))
    }

    /// The first step of taking it from a sleeping thread; see `word`.
    pub(super) fn shut(&self) {
        self.limit.set(0);
        // Pairs with the order in which x86-64 loads the word and the limit.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Release);
        word::shut(&self.word);
    }

    /// The last step. If it fails, the claim on `slab` is open as before.
    pub(super) fn seal(&self, slab: Slab) -> bool {
        let sealed = word::seal(&self.word);
        if !sealed {
            self.limit.set(slab.limit.get());
        }
        sealed
    }

    #[inline(always)]
    pub(super) fn word(&self) -> Word {
        Word(self.word.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn is_open(&self) -> bool {
        self.limit.get() != 0
    }

    /// Whether it was last opened on `slab`.
    #[inline(always)]
    pub(super) fn is_for(&self, slab: Slab) -> bool {
        self.base.get() == slab.0.start()
    }

    /// The slot of `slab` in a table that need not be this thread's current one.
    pub(super) fn in_table(table: &[Claim], slab: Slab) -> Option<&Claim> {
        table.get((slab.0.start() / SLAB_BYTES) & table.len().wrapping_sub(1))
    }

    /// Shuts out the fast paths, those under way included, and returns the last word.
    #[inline]
    pub(super) fn close(&self) -> Word {
        self.limit.set(0);
        signal_fence();
        let word = self.word();
        self.word.store(word.reopened(0, 0).0, Relaxed);
        word
    }

    /// Lets the fast paths in again.
    #[inline]
    pub(super) fn open(&self, slab: Slab, head: u16, count: u16) {
        self.word.store(self.word().reopened(head, count).0, Relaxed);
        self.base.set(slab.0.start());
        self.size.set(slab.class().size() as u16);
        self.magic.set(slab.magic.get());
        signal_fence();
        self.limit.set(slab.limit.get());
    }

    /// The offset of `block`, if an object of this claim's slab starts there.
    #[inline(always)]
    fn object(&self, block: usize) -> Option<usize> {
        // SAFETY: only the reclaimer may write them meanwhile, with whole aligned stores that the
        // exchange then notices.
        unsafe {
            let offset = block.wrapping_sub(self.base.get_own());
            (offset < self.limit.get_own() as usize && divides(self.magic.get_own(), offset))
                .then_some(offset)
        }
    }

    /// The size of `block`, which may be any address, if it is an object of this claim's slab.
    #[inline(always)]
    pub fn size_of(&self, block: usize) -> Option<usize> {
        let word = self.word().0;
        signal_fence();
        let size = self.object(block).map(|_| self.size.get() as usize)?;
        signal_fence();
        (self.word().0 == word).then_some(size)
    }

    /// The fast path of `free`. `block` may be any address.
    ///
    /// # Safety
    /// If `block` is a live object of this claim's slab, the caller gives it up.
    #[inline(always)]
    pub unsafe fn push(&self, block: usize) -> Result<(), Miss> {
        let word = self.word().0;
        signal_fence();
        let offset = self.object(block).ok_or(Miss::Slow)?;
        // These fences keep the compiler from computing all the tests before it branches on any.
        signal_fence();
        if offset as u16 == word as u16 {
            return Err(Miss::Slow);
        }
        signal_fence();
        let fewer = word.wrapping_sub(ONE_OBJECT);
        if fewer & STOPS_A_FREE != 0 {
            return Err(Miss::Slow);
        }
        // SAFETY: the caller gives up the object.
        unsafe { (block as *mut u16).write(word as u16) };
        if local_exchange(&self.word, word, with_low16(fewer, offset)) {
            Ok(())
        } else {
            Err(Miss::Raced)
        }
    }
}

static NO_CLAIM: Claim = Zeroed::ZERO;

/// Points to the claim of an active slab, or to a claim that is always closed.
#[repr(transparent)]
pub struct Active(AtomicPtr<Claim>);

impl Active {
    const fn none() -> Active {
        Active(AtomicPtr::new(&raw const NO_CLAIM as *mut Claim))
    }

    #[inline(always)]
    fn claim(&self) -> &'static Claim {
        // SAFETY: `FastPaths::reset` runs before any use, and `set` stores static references.
        unsafe { &*self.0.load(Relaxed) }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&'static Claim> {
        Some(self.claim()).filter(|claim| !core::ptr::eq(*claim, &NO_CLAIM))
    }

    #[inline]
    pub(super) fn set(&self, claim: Option<&'static Claim>) {
        self.0.store(claim.unwrap_or(&NO_CLAIM) as *const Claim as *mut Claim, Relaxed);
    }

    /// The fast path of `malloc`.
    #[inline(always)]
    pub fn pop(&self) -> Result<usize, Miss> {
        let claim = self.claim();
        signal_fence();
        let word = claim.word().0;
        signal_fence();
        // A handler before the load of the word may have reused the claim for another class.
        // SAFETY: as in `Claim::object`.
        let (again, limit) = unsafe { (*self.0.as_ptr(), claim.limit.get_own()) };
        if !core::ptr::eq(claim, again) {
            return Err(Miss::Raced);
        }
        // The end of the list fails this test, and so does a link that points out of the slab.
        let head = word as u16 as usize;
        if word as u16 >= limit {
            return Err(Miss::Slow);
        }
        let base = claim.base.get();
        // SAFETY: the address is inside a slab, which stays mapped (see `page::Hazards`). If a
        // handler has taken the object, the value is wrong and the exchange fails.
        let next = unsafe { ((base + head) as *const u16).read_unaligned() } as usize;
        let new = with_low16(word.wrapping_add(ONE_CALL + ONE_OBJECT), next);
        if !local_exchange(&claim.word, word, new) {
            return Err(Miss::Raced);
        }
        prefetch(base + next);
        Ok(base + head)
    }
}

/// What the fast paths read of a thread.
#[repr(C)]
pub struct FastPaths {
    /// The active slab for each request size in units.
    pub(super) direct: [Active; DIRECT_MAX / UNIT + 1],
    /// The claims, indexed by the low bits of a slab's number.
    table: AtomicPtr<Claim>,
    /// The table's size in bytes, less one claim.
    mask: Plain<usize>,
}

// SAFETY: null pointers are valid values; `reset` replaces them before any use.
unsafe impl Zeroed for FastPaths {}
// SAFETY: as above.
unsafe impl Zeroed for Active {}

impl FastPaths {
    /// For a thread that must take the slow path for everything.
    pub const fn closed() -> FastPaths {
        FastPaths {
            direct: [const { Active::none() }; DIRECT_MAX / UNIT + 1],
            table: AtomicPtr::new(&raw const NO_CLAIM as *mut Claim),
            mask: Plain::zero(),
        }
    }

    pub(super) fn reset(&self, table: &'static [Claim]) {
        self.direct.iter().for_each(|active| active.set(None));
        self.set_table(table);
    }

    /// Switches to a table that is no smaller. A reader takes the mask first, so it stays in
    /// bounds; in a wrong slot it finds another base, and misses.
    pub(super) fn set_table(&self, table: &'static [Claim]) {
        use core::sync::atomic::Ordering::Release;
        self.table.store(table.as_ptr().cast_mut(), Relaxed);
        // Pairs with the Acquire in `table`, for the statistics.
        core::sync::atomic::fence(Release);
        self.mask.set(size_of_val(table) - size_of::<Claim>());
    }

    /// The table's address and its number of claims. Any thread may read them.
    pub fn table(&self) -> (usize, usize) {
        let mask = self.mask.get();
        // Pairs with the Release in `set_table`.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
        let len = if mask == 0 { 0 } else { mask / size_of::<Claim>() + 1 };
        (self.table.load(Relaxed) as usize, len)
    }

    pub(super) fn claims(&self) -> &'static [Claim] {
        match self.table() {
            (_, 0) => &[],
            // SAFETY: tables are metadata, and this one is at least as large as the mask says.
            (table, len) => unsafe { core::slice::from_raw_parts(table as *const Claim, len) },
        }
    }

    /// The only claim that can be for the slab at `address`.
    #[inline(always)]
    pub fn slot(&self, address: usize) -> &'static Claim {
        // SAFETY: only this thread writes these two; for the bounds, see `set_table`.
        unsafe {
            let offset = (address / (SLAB_BYTES / size_of::<Claim>())) & self.mask.get_own();
            signal_fence();
            &*(opaque(*self.table.as_ptr() as usize + offset) as *const Claim)
        }
    }

    /// The active slab for requests of `size` bytes, if `malloc` looks those up directly.
    #[inline(always)]
    pub fn active(&self, size: usize) -> Option<&Active> {
        if size <= DIRECT_MAX { self.direct.get((size + UNIT - 1) >> UNIT.ilog2()) } else { None }
    }
}
