//! The fast paths, and the thread-private record of an owned slab that they work on.
//!
//! A signal handler may run at any instruction, and may give the slab away and reuse the claim.
//! So a fast path reads the word first and everything else after it; if anything changed in
//! between, the exchange fails. The word is in the thread's own memory and not in the descriptor
//! because even a failed unlocked exchange writes, and would undo an update by the next owner.
//!
//! | a claim that is | has | and is moved on by |
//! |---|---|---|
//! | closed | no `limit` | the owner, who opens it |
//! | open | a `limit` and a `magic` | the owner, who closes it, or a reclaimer, who shuts it |
//! | wary | a `limit` and no `magic`: it is open, but frees miss, since some free objects have lost their marks | as an open one |
//! | shut | no `magic`, and no [`Actives`] that lead to it | that reclaimer, after a heavy fence: it closes the claim if no fast path is under way, and otherwise reopens it |

use super::erased::link_to;
use super::slab::{SLAB_BYTES, Slab, divides};
use super::word::{Begun, ONE_CALL, ONE_OBJECT, STOPS_A_FREE, Word};
use crate::block::{Class, UNIT, mark};
use crate::os::arch::{self, local_exchange, prefetch, with_low16};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::{opaque, signal_fence};
use crate::page::{self, Run};
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

/// The largest request that `malloc` looks up directly.
pub const DIRECT_MAX: usize = 1024;
const DIRECT: usize = DIRECT_MAX / UNIT + 1;
/// Where a thread's record has its [`FastPaths`].
pub const DIRECT_AT: usize = 32;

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
        class: Plain<u8>,
        begun: Begun<19>,
        // 2^32 over the object size, rounded up: tests an offset for divisibility.
        magic: Plain<u32>,
        pub(super) run: Link<Run>,
    }
}

/// A bit in `class`.
const WARY: u8 = 0x80;
const LIMIT_AT: usize = core::mem::offset_of!(Claim, limit);

/// Why a fast path gave up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    Slow,
    /// A signal handler or a reclaimer got in between.
    Raced,
}

impl Claim {
    /// The class of the slab that it was last opened on.
    #[inline(always)]
    pub(super) fn class(&self) -> Class {
        Class::from_index(self.class.get() & !WARY)
    }

    /// For a reclaimer: makes frees that have not begun miss. The caller has done so for
    /// allocations.
    pub(super) fn shut(&self) {
        self.class.set(self.class.get() & !WARY);
        self.magic.set(0);
    }

    #[inline(always)]
    pub(super) fn is_shut(&self) -> bool {
        self.magic.get() == 0 && self.class.get() & WARY == 0
    }

    /// A heavy fence after `shut`: whether no fast path is under way, so that it may be closed.
    pub(super) fn is_settled(&self) -> bool {
        self.begun.is_settled(&self.word)
    }

    /// Undoes `shut`.
    #[inline(always)]
    pub(super) fn reopen(&self, slab: Slab) {
        let is_wary = slab.has_vacancies();
        self.class.set(slab.class().index() as u8 | if is_wary { WARY } else { 0 });
        self.magic.set(if is_wary { 0 } else { slab.magic.get() });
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

    /// Keeps out the fast paths, those under way included, and returns the last word.
    #[inline]
    pub(super) fn close(&self) -> Word {
        self.limit.set(0);
        signal_fence();
        let word = self.word();
        if !self.is_shut() && self.begun.replace(&self.word, word, word.reopened(0, 0)) {
            // The interrupted call may yet read a link there, whatever becomes of the slab.
            page::keep_mapped(self.base.get()..self.base.get() + SLAB_BYTES);
        }
        word
    }

    /// Lets the fast paths in again.
    #[inline]
    pub(super) fn open(&self, slab: Slab, head: u16, count: u16) {
        self.begun.replace(&self.word, self.word(), self.word().reopened(head, count));
        self.base.set(slab.0.start());
        self.reopen(slab);
        signal_fence();
        self.limit.set(slab.limit.get());
    }

    /// The offset of `block`, if that is among the linked objects of this claim's slab.
    #[inline(always)]
    fn offset(&self, block: usize) -> Option<usize> {
        // SAFETY: only the owner opens a claim.
        let offset = block.wrapping_sub(unsafe { self.base.get_own() });
        (offset < arch::load_u16::<LIMIT_AT>(self.limit.as_atomic())).then_some(offset)
    }

    /// The size of `block`, which may be any address, if it is an object of this claim's slab.
    #[inline(always)]
    pub fn size_of(&self, block: usize) -> Option<usize> {
        let word = self.word().0;
        signal_fence();
        self.offset(block).filter(|&offset| divides(self.magic.get(), offset))?;
        let size = self.class().size();
        signal_fence();
        (self.word().0 == word).then_some(size)
    }

    /// The fast path of `free`. `block` may be any address.
    ///
    /// # Safety
    /// If `block` is a live object of this claim's slab, the caller gives it up.
    #[inline(always)]
    pub unsafe fn push(&self, block: usize) -> Result<(), Miss> {
        // SAFETY: the caller's promise.
        unsafe { self.push_with(block, |next| (block as *mut u16).write(next)) }
    }

    /// The same for a slow path, which writes the link as the hardened backend needs it.
    ///
    /// # Safety
    /// As for [`Claim::push`].
    #[inline(always)]
    pub(super) unsafe fn push_in_full(&self, block: usize) -> Result<(), Miss> {
        // SAFETY: the caller's promise.
        unsafe { self.push_with(block, |next| (block as *mut u32).write(link_to(next))) }
    }

    #[inline(always)]
    unsafe fn push_with(&self, block: usize, link: impl FnOnce(u16)) -> Result<(), Miss> {
        let word = self.word().0;
        signal_fence();
        let offset = self.offset(block).ok_or(Miss::Slow)?;
        // These fences keep the compiler from computing all the tests before it branches on any.
        signal_fence();
        let fewer = word.wrapping_sub(ONE_OBJECT);
        if arch::has_any::<STOPS_A_FREE>(fewer) {
            return Err(Miss::Slow);
        }
        self.begun.begin();
        if !divides(self.magic.get(), offset) {
            return self.give_up(Miss::Slow);
        }
        // SAFETY: the caller gives up the object.
        unsafe {
            if mark::is_set(block) {
                return self.give_up(Miss::Slow);
            }
            mark::set(block);
        }
        link(word as u16);
        // Release pairs with the Acquire in `Begun::is_settled`.
        if local_exchange::<true>(&self.word, word, with_low16(fewer, offset)) {
            Ok(())
        } else {
            // SAFETY: it is still the caller's.
            unsafe { mark::clear(block) };
            self.give_up(Miss::Raced)
        }
    }

    /// Counts objects that have come back in another way, and are no more than the word's count. No
    /// fast path can begin or be under way meanwhile.
    #[inline(always)]
    pub(super) fn count_frees(&self, objects: u16) {
        let word = self.word();
        self.begun.replace(&self.word, word, Word(word.0 - u64::from(objects) * ONE_OBJECT));
    }

    #[inline(always)]
    fn give_up<T>(&self, miss: Miss) -> Result<T, Miss> {
        core::hint::cold_path();
        self.begun.give_up();
        Err(miss)
    }
}

static NO_CLAIM: Claim = Zeroed::ZERO;

/// For each of `N` kinds of request, the claim of its active slab, or one that is always closed.
/// `AT` is its offset in the thread's record.
#[repr(transparent)]
pub struct Actives<const N: usize, const AT: usize = 0>([AtomicPtr<Claim>; N]);

impl<const N: usize, const AT: usize> Actives<N, AT> {
    pub(super) const fn none() -> Self {
        Actives([const { AtomicPtr::new(&raw const NO_CLAIM as *mut Claim) }; N])
    }

    #[inline(always)]
    fn claim(&self, index: usize) -> &'static Claim {
        // SAFETY: `none` and `set` store static references.
        unsafe { &*self.0[index].load(Relaxed) }
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&'static Claim> {
        Some(self.claim(index)).filter(|claim| !core::ptr::eq(*claim, &NO_CLAIM))
    }

    #[inline]
    pub(super) fn set(&self, index: usize, claim: Option<&'static Claim>) {
        if let Some(slot) = self.0.get(index) {
            slot.store(claim.unwrap_or(&NO_CLAIM) as *const Claim as *mut Claim, Relaxed);
        }
    }

    /// The fast path of `malloc`.
    #[inline(always)]
    pub(super) fn pop(&self, index: usize) -> Result<usize, Miss> {
        let claim = self.claim(index);
        signal_fence();
        let word = claim.word().0;
        signal_fence();
        // The end of the list fails this test, and so does a link that points out of the slab.
        let head = word as u16 as usize;
        if !arch::is_above_u16::<LIMIT_AT>(claim.limit.as_atomic(), word) {
            return Err(Miss::Slow);
        }
        claim.begun.begin();
        // A handler before the load of the word may have reused the claim for another class.
        if !arch::points_to::<AT, _>(&self.0, index, claim) {
            return claim.give_up(Miss::Raced);
        }
        let base = claim.base.get();
        // SAFETY: the address is inside a slab, which stays mapped: see `Claim::close`. If a
        // handler has taken the object, the value is wrong and the exchange fails.
        let next = unsafe { ((base + head) as *const u16).read_unaligned() } as usize;
        let new = with_low16(word.wrapping_add(ONE_CALL + ONE_OBJECT), next);
        if !local_exchange::<false>(&claim.word, word, new) {
            return claim.give_up(Miss::Raced);
        }
        prefetch(base + next);
        let block = arch::sum(base, head);
        // SAFETY: the object has just left the list.
        unsafe { mark::clear(block) };
        Ok(block)
    }
}

/// What the fast paths read of a thread.
#[repr(C)]
pub struct FastPaths {
    /// The active slab for each request size in units.
    pub(super) direct: Actives<DIRECT, DIRECT_AT>,
    /// The claims, indexed by the low bits of a slab's number. It is `table`, unless the thread has been nudged.
    quick_table: AtomicPtr<Claim>,
    /// The table's size in bytes, less one claim.
    mask: Plain<usize>,
    table: AtomicPtr<Claim>,
}

/// A table starts at a multiple of this, and has an unused claim after it.
const TABLE_ALIGN: usize = 256;
/// The claims that this takes beyond the table's own.
pub(super) const TABLE_SLACK: usize = TABLE_ALIGN / size_of::<Claim>();

/// To *nudge* a thread is to write the second of these to the byte of its fast paths at the first.
/// Each `free` then looks in the next slot, and misses. One byte can be written from another process,
/// at any time.
pub const NUDGE: (usize, u8) =
    (core::mem::offset_of!(FastPaths, quick_table), size_of::<Claim>() as u8);

impl FastPaths {
    /// For a thread that must take the slow path for everything.
    pub const fn closed() -> FastPaths {
        FastPaths {
            direct: Actives::none(),
            table: AtomicPtr::new(&raw const NO_CLAIM as *mut Claim),
            mask: Plain::zero(),
            quick_table: AtomicPtr::new(&raw const NO_CLAIM as *mut Claim),
        }
    }

    pub(super) fn reset(&self, table: &'static [Claim]) {
        (0..DIRECT).for_each(|units| self.direct.set(units, None));
        self.set_table(table);
    }

    /// Switches to a table in `room`, which has `TABLE_SLACK` claims to spare. It is no smaller. A reader takes the mask first, so it stays in
    /// bounds; in a wrong slot it finds another base, and misses.
    pub(super) fn set_table(&self, room: &'static [Claim]) {
        use core::sync::atomic::Ordering::Release;
        let first = (room.as_ptr() as usize).wrapping_neg() % TABLE_ALIGN / size_of::<Claim>();
        let table = &room[first..][..room.len() - TABLE_SLACK];
        self.table.store(table.as_ptr().cast_mut(), Relaxed);
        self.undo_nudge();
        // Pairs with the Acquire in `table`, for the statistics.
        core::sync::atomic::fence(Release);
        self.mask.set(size_of_val(table) - size_of::<Claim>());
    }

    /// Has the thread's next `free` take the slow path. Any thread may call it.
    pub fn nudge(&self) {
        let table =
            |table: *mut Claim| Some(table.map_addr(|address| address | usize::from(NUDGE.1)));
        // Relaxed: either value is valid.
        _ = self.quick_table.fetch_update(Relaxed, Relaxed, table);
    }

    /// For the thread itself.
    #[inline]
    pub fn undo_nudge(&self) {
        self.quick_table.store(self.table.load(Relaxed), Relaxed);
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
    pub(super) fn slot(&self, address: usize) -> &'static Claim {
        let offset = self.offset_of(address);
        // SAFETY: only this thread writes the pointer; for the bounds, see `set_table`.
        unsafe { &*(opaque(*self.table.as_ptr() as usize + offset) as *const Claim) }
    }

    /// The same, unless the thread has been nudged.
    #[inline(always)]
    pub fn quick_slot(&self, address: usize) -> &'static Claim {
        let slot = arch::add_loaded::<{ DIRECT_AT + NUDGE.0 }, _>(
            self.offset_of(address),
            &self.quick_table,
        );
        // SAFETY: as in `slot`, and the table has a claim after it.
        unsafe { &*(slot as *const Claim) }
    }

    #[inline(always)]
    fn offset_of(&self, address: usize) -> usize {
        // SAFETY: only this thread writes it.
        let mask = unsafe { self.mask.get_own() };
        signal_fence();
        (address / (SLAB_BYTES / size_of::<Claim>())) & mask
    }

    /// The fast path of `malloc`, if that looks requests of `size` bytes up directly.
    #[inline(always)]
    pub fn alloc(&self, size: usize) -> Option<Result<usize, Miss>> {
        if size <= DIRECT_MAX {
            Some(self.direct.pop((size + UNIT - 1) >> UNIT.ilog2()))
        } else {
            None
        }
    }
}
