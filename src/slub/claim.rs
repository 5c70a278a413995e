//! The fast paths, and the thread-private record of an owned slab that they work on.
//!
//! A claim's word is `tid (34 bits) | guard (1) | count (13) | head (16)`. `head` is the offset of
//! the first free object. `count` is the objects in use, less one unless the slab is active, so
//! that the free which would empty a partial slab borrows into the guard bit and goes to the slow
//! path. Each allocation and each slow-path change advances `tid`, so the word never repeats.
//!
//! A signal handler may run at any instruction, and may give the slab away and reuse the claim.
//! So a fast path reads the word first and everything else after it; if anything changed in
//! between, the exchange fails. The word is in the thread's own memory and not in the descriptor
//! because even a failed unlocked exchange writes, and would undo an update by the next owner.

use super::SLAB_BYTES;
use super::slab::{Slab, divides};
use crate::os::arch::{local_exchange, prefetch, with_low16};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::{opaque, signal_fence};
use crate::page::{Run, UNIT};
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

const ONE_OBJECT: u64 = 1 << 16;
const GUARD: u64 = 1 << 29;
const TID_SHIFT: u32 = 30;
const ONE_TID: u64 = 1 << TID_SHIFT;
/// Half the range of `tid`. A free that sees it goes to the slow path, which adds the tid to the
/// counters before it can wrap.
const TID_HALF: u64 = 1 << 63;

/// The largest request that `malloc` looks up directly.
pub const DIRECT_MAX: usize = 1024;

zeroed_struct! {
    /// One slot of a thread's table: for a slab that it owns, or without a `run` for a batch of
    /// remote frees. Only that thread writes it, so all its accesses are relaxed. While `limit` is
    /// zero, both fast paths refuse it.
    #[repr(C, align(32))]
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

/// What the word of a claim says.
#[derive(Clone, Copy)]
pub(super) struct Word(pub u64);

impl Word {
    pub fn head(self) -> u16 {
        self.0 as u16
    }

    pub fn count(self) -> u16 {
        (self.0 >> 16) as u16 & 0x1fff
    }

    /// The fast allocations and frees that led from `earlier` to this word.
    pub fn calls_since(self, earlier: Word) -> (usize, usize) {
        let allocs = (self.0 >> TID_SHIFT).saturating_sub(earlier.0 >> TID_SHIFT) as usize;
        (allocs, (allocs + earlier.count() as usize).saturating_sub(self.count() as usize))
    }
}

impl Claim {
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
        self.word.store(word.0.wrapping_add(ONE_TID) & !TID_HALF, Relaxed);
        word
    }

    /// Lets the fast paths in again, and returns the new word.
    #[inline]
    pub(super) fn open(&self, slab: Slab, head: u16, count: u16) -> Word {
        let tid = self.word().0 & !(ONE_TID - 1);
        let word = tid | (u64::from(count) * ONE_OBJECT) | u64::from(head);
        self.word.store(word, Relaxed);
        self.base.set(slab.0.start());
        self.size.set(slab.class().size() as u16);
        self.magic.set(slab.magic.get());
        signal_fence();
        self.limit.set(slab.limit.get());
        Word(word)
    }

    /// The offset of `block`, if an object of this claim's slab starts there.
    #[inline(always)]
    fn object(&self, block: usize) -> Option<usize> {
        // SAFETY: only this thread writes its claims.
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
        if fewer & (GUARD | TID_HALF) != 0 {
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
        // SAFETY: `Front::reset` runs before any use, and `set` stores static references.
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
        // SAFETY: only this thread writes its front and its claims.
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
        // SAFETY: the address is inside a slab, and former slabs stay mapped. If a handler has
        // taken the object, the value is wrong and the exchange fails.
        let next = unsafe { ((base + head) as *const u16).read_unaligned() } as usize;
        let new = with_low16(word.wrapping_add(ONE_TID + ONE_OBJECT), next);
        if !local_exchange(&claim.word, word, new) {
            return Err(Miss::Raced);
        }
        prefetch(base + next);
        Ok(base + head)
    }
}

/// What the fast paths read of a thread.
#[repr(C)]
pub struct Front {
    /// The active slab for each request size in units.
    pub(super) direct: [Active; DIRECT_MAX / UNIT + 1],
    /// The claims, indexed by the low bits of a slab's number.
    table: AtomicPtr<Claim>,
    /// The table's size in bytes, less one claim.
    mask: Plain<usize>,
}

// SAFETY: null pointers are valid values; `reset` replaces them before any use.
unsafe impl Zeroed for Front {}
// SAFETY: as above.
unsafe impl Zeroed for Active {}

/// The front of a thread that must take the slow path for everything.
pub static CLOSED: Front = Front {
    direct: [const { Active::none() }; DIRECT_MAX / UNIT + 1],
    table: AtomicPtr::new(&raw const NO_CLAIM as *mut Claim),
    mask: Plain::zero(),
};

impl Front {
    pub(super) fn reset(&self, table: &'static [Claim]) {
        self.direct.iter().for_each(|active| active.set(None));
        self.set_table(table);
    }

    /// Switches to a table that is no smaller. A reader takes the mask first, so it stays in
    /// bounds; in a wrong slot it finds another base, and misses.
    pub(super) fn set_table(&self, table: &'static [Claim]) {
        use core::sync::atomic::Ordering::Release;
        self.table.store(table.as_ptr().cast_mut(), Relaxed);
        // Pairs with the Acquire in `claims`, for the statistics.
        core::sync::atomic::fence(Release);
        self.mask.set(size_of_val(table) - size_of::<Claim>());
    }

    /// The whole table. Any thread may read it.
    pub(super) fn claims(&self) -> &'static [Claim] {
        let mask = self.mask.get();
        // Pairs with the Release in `set_table`.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
        if mask == 0 {
            return &[];
        }
        // SAFETY: tables are metadata, and this one is at least as large as the mask says.
        unsafe {
            core::slice::from_raw_parts(self.table.load(Relaxed), mask / size_of::<Claim>() + 1)
        }
    }

    /// The only claim that can be for the slab at `address`.
    #[inline(always)]
    pub fn slot(&self, address: usize) -> &'static Claim {
        // SAFETY: only this thread writes its front; for the bounds, see `set_table`.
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
