//! A thread's cache: how its magazines are refilled and drained, and its counts.

use super::bin::{BINS, MAX_LEN, bin, longest_like};
use super::depot::{DEPOT, Outbox};
use super::magazines::Magazines;
use super::tiers::{home_of, release, release_cached, shorten_lookup};
use crate::block::{Measured, Source, UNIT, last_unit};
use crate::budget::{Allowance, MAX_LENDABLE, Need};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse, single_threaded};
use crate::page::{self, Run};
use crate::settings::{Tier, settings};
use crate::slob;

/// The most that a thread's magazines hold where footprint comes first.
const LEAN_MAX: usize = 128 << 10;
/// A miss takes at most this many parcels from the depot.
const PARCELS_PER_MISS: usize = 4;
/// Each extent can keep a span from going back, so a thread borrows this much to have any, and not
/// before this many of its calls have reached SLOB.
const EXTENTS_LOAN: usize = 256 << 10;
const CALLS_BEFORE_EXTENTS: usize = 64;
/// Blocks above this length earn only this much room, since each that is cached keeps its
/// neighbours from merging. Set by the `tensors` pattern.
const BULKY: usize = 256 << 10;
const BULKY_MAX: usize = 2 << 20;

/// Magazines are large enough with room for this many bytes and this many blocks. Set by the
/// `handoff` pattern and the curve of sizes.
const ENOUGH_BYTES: usize = 2 << 20;
const ENOUGH_BLOCKS: usize = 256;
/// Or for this share of what their thread has live, up to so many blocks. With less, 20,000 blocks
/// of 4 to 32 KiB leave more in holes than it saves.
const LIVE_SHARE: usize = 12;
const MOST_BLOCKS: usize = 1024;

/// A thread that misses although it has this many times the length at hand reuses its blocks.
const STOCKED: usize = 16;
/// A length repeats if this many misses before it in its bin have had it too.
const STREAK: u8 = 3;

/// What the magazines could not serve.
pub struct Shortage {
    /// The length to cut. For a thread that churns it is the bin's longest, which will suit every
    /// request there. So a length that repeats stays exact, and so does a heap that only grows.
    pub len: usize,
    /// The thread reuses blocks of many lengths. It leaves holes as fast as it needs them, and
    /// should fill those rather than take an extent.
    pub is_churning: bool,
}

type PerSource = [Plain<usize>; Source::COUNT];

zeroed_struct! {
    /// One thread at a time writes it.
    pub struct Local {
        // The blocks that the thread has allocated and freed, and the units of the first less those
        // of the second. That wraps: a thread may free more than it allocates.
        allocs: PerSource,
        frees: PerSource,
        units: PerSource,
        magazines: Magazines,
        // The last unit of each bin's latest miss, and how many before it had the same.
        last_missed: [Plain<u16>; BINS],
        streaks: [Plain<u8>; BINS],
        // What is left of its last miss in SLOB, or what its magazines last had no room for.
        pub extents: slob::Extents,
        for_extents: Allowance,
        outbox: Outbox,
        // One more than the shard in which it has last missed a block; 0 if it never has.
        home: Plain<usize>,
        slob_calls: Plain<usize>,
        new_runs: Plain<usize>,
    }
}

impl Local {
    /// A cached block that has the unit `last`, which is below 2^16, and up to an eighth more. If
    /// there is room to repay, that is left to `refill`.
    #[inline(always)]
    pub fn take(&self, last: usize, align: usize) -> Option<usize> {
        if self.magazines.allowance.has_idle_room() {
            core::hint::cold_path();
            return None;
        }
        let block = self.magazines.take(last, align)?;
        self.count_alloc(block);
        Some(block.address)
    }

    /// The same for a block of `len` bytes, at most [`MAX_LEN`], and of no more if `is_exact`.
    #[inline(always)]
    pub fn take_of_length(&self, len: usize, align: usize, is_exact: bool) -> Option<usize> {
        let magazine = self.magazines.of(len);
        if is_exact && (magazine.is_empty() || magazine.top().unpack().len() != len) {
            return None;
        }
        self.take(last_unit(len), align)
    }

    /// Keeps a block if the magazines have room for it already.
    ///
    /// # Safety
    /// The caller gives up `block`, which is at most [`MAX_LEN`] long.
    #[inline(always)]
    pub unsafe fn put(&self, block: Measured) -> bool {
        // SAFETY: the caller's promise.
        let is_kept = unsafe { self.magazines.put(block) };
        if is_kept {
            self.count_free(block);
        }
        is_kept
    }

    /// A block of `len` bytes, at most [`MAX_LEN`], from the magazines or the depot, or else what
    /// to ask the tier for.
    ///
    /// If the top block of its bin does not suit, that one is released.
    #[inline(always)]
    pub fn refill(
        &self,
        home: usize,
        len: usize,
        align: usize,
        is_exact: bool,
    ) -> Result<usize, Shortage> {
        let (magazines, allowance) = (&self.magazines, &self.magazines.allowance);
        allowance.repay_idle_room();
        if let Some(address) = self.take_of_length(len, align, is_exact) {
            return Ok(address);
        }
        self.home.set(home + 1);
        for _ in 0..PARCELS_PER_MISS {
            if allowance.held() >= allowance.earned() || !DEPOT.take(home, len, magazines) {
                break;
            }
            if let Some(address) = self.take_of_length(len, align, is_exact) {
                return Ok(address);
            }
        }
        magazines.check_link(len);
        let most = if len > BULKY { BULKY_MAX } else { MAX_LENDABLE };
        let most = if settings().backend.lean { LEAN_MAX } else { most };
        let may_grow = !self.is_large_enough(len) && allowance.missed(len, most);
        if !may_grow
            && !is_exact
            && let Some(address) = self.take_longer(len, align)
        {
            return Ok(address);
        }
        // A thread that only allocates must make room too, if it has been sent the wrong lengths.
        let is_blocked = || allowance.is_over() && DEPOT.has_any(home);
        if let Some(unfit) =
            magazines.pop(len).or_else(|| is_blocked().then(|| magazines.evict())?)
        {
            // SAFETY: it has just left its magazine.
            unsafe { release_cached(unfit) };
        }
        let is_churning = !self.repeats(len) && self.cached() >= STOCKED * len;
        Err(Shortage {
            len: if is_churning && !is_exact { longest_like(len) } else { len },
            is_churning,
        })
    }

    /// Whether magazines that miss `len` bytes have the wrong lengths, and not too little room.
    #[inline]
    fn is_large_enough(&self, len: usize) -> bool {
        let earned = self.magazines.allowance.earned();
        // Blocks that change hands can leave the thread's own count anywhere.
        let live = || (self.live_bytes() as isize).clamp(0, page::used_lately() as isize) as usize;
        self.cached() > earned / 8
            && earned >= ENOUGH_BYTES.max(ENOUGH_BLOCKS * len)
            && (earned >= MOST_BLOCKS * len || earned >= live() / LIVE_SHARE)
    }

    /// A cached block from the two bins after those that `take` looks in. It is up to a quarter too
    /// long, but a new one would push another out of the cache.
    fn take_longer(&self, len: usize, align: usize) -> Option<usize> {
        let longer = longest_like(longest_like(len) + 1) + UNIT;
        let is_close = longest_like(longer) + UNIT <= len + len / 4;
        if is_close && longer <= MAX_LEN { self.take(last_unit(longer), align) } else { None }
    }

    /// Notes a miss of `len` bytes, and says whether the last few in its bin were all alike.
    #[inline]
    fn repeats(&self, len: usize) -> bool {
        let (last, streak) = (&self.last_missed[bin(len)], &self.streaks[bin(len)]);
        let is_same = last.get() == last_unit(len) as u16;
        last.set(last_unit(len) as u16);
        streak.set(if is_same { streak.get().saturating_add(1) } else { 0 });
        streak.get() >= STREAK
    }

    /// Frees a block: to the magazines if `is_local` and they have room, else towards the thread
    /// that wants it, else to its tier. Aborts if it has been freed already.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `run`.
    #[inline(always)]
    pub unsafe fn free(&self, run: &'static Run, block: Measured, is_local: bool) {
        let (magazines, allowance) = (&self.magazines, &self.magazines.allowance);
        self.count_free(block);
        let is_cacheable = is_local && block.len() <= MAX_LEN;
        if block.len() <= MAX_LEN && magazines.of(block.len()).may_have(block) {
            misuse(Misuse::DoubleFree, block.address);
        }
        let home = home_of(run);
        // SAFETY: the caller's promise.
        unsafe {
            if self.goes_home(home, block, is_cacheable) && self.outbox.add(home, block) {
                return;
            }
            if !is_cacheable {
                return release(run, block);
            }
            if allowance.hold_or_borrow(block.len()) {
                shorten_lookup(run, block);
                return magazines.of(block.len()).push(block);
            }
            match block.source == Source::SPAN && self.may_keep_extents() {
                true => self.extents.slob_free(run, block),
                false => release(run, block),
            }
        }
        // The allowance has fallen by half of this block, so this much keeps up with it.
        let mut left = block.len();
        while left > 0
            && allowance.is_over()
            && let Some(evicted) = magazines.pop(block.len()).or_else(|| magazines.evict())
        {
            left = left.saturating_sub(evicted.len());
            // SAFETY: it has just left its magazine.
            unsafe { release_cached(evicted) };
        }
        allowance.settle();
    }

    /// Whether `block` is another thread's, and this one has no use for it.
    #[inline(always)]
    fn goes_home(&self, home: usize, block: Measured, is_cacheable: bool) -> bool {
        let allowance = &self.magazines.allowance;
        let is_own = home + 1 == self.home.get() && block.source != Source::CHUNK;
        let is_full = allowance.held() + block.len() > allowance.earned();
        !is_own && (is_full || !is_cacheable) && block.len() <= BULKY
    }

    /// The usual way of `free` in a thread that frees what others allocate: adds `block` to an open
    /// parcel. It touches only this cache.
    ///
    /// # Safety
    /// `block` is in `run`, and at most [`MAX_LEN`] long. If this is true, it has been given up.
    #[inline(always)]
    pub unsafe fn send_home(&self, run: &'static Run, block: Measured) -> bool {
        let home = home_of(run);
        if !self.goes_home(home, block, true) || self.magazines.of(block.len()).may_have(block) {
            return false;
        }
        // SAFETY: the caller's promise.
        let is_sent = unsafe { self.outbox.add_to_open(home, block) };
        if is_sent {
            self.count_free(block);
        }
        is_sent
    }

    /// Counts a call that has reached SLOB, and says whether the thread may keep extents: it is
    /// busy there, and has the loan for them. A lone thread's go uncounted.
    #[inline(always)]
    pub fn may_keep_extents(&self) -> bool {
        self.slob_calls.add(1);
        self.for_extents.is_in_use()
            || self.slob_calls.get() > CALLS_BEFORE_EXTENTS
                && !settings().backend.lean
                && (single_threaded()
                    || self.for_extents.hold_unearned(EXTENTS_LOAN, Need::Optional))
    }

    /// Counts a request that has reached the page allocator, and says how many have.
    pub fn count_run(&self) -> usize {
        self.new_runs.add(1);
        self.new_runs.get()
    }

    #[inline(always)]
    pub fn count_alloc(&self, block: Measured) {
        self.allocs[block.source.index()].add(1);
        self.units[block.source.index()].add(block.units());
    }

    #[inline(always)]
    fn count_free(&self, block: Measured) {
        self.frees[block.source.index()].add(1);
        self.units[block.source.index()].sub(block.units());
    }

    /// Counts `blocks` of `bytes` in all as freed.
    pub fn count_frees(&self, source: Source, blocks: usize, bytes: usize) {
        self.frees[source.index()].add(blocks);
        self.units[source.index()].sub(bytes / UNIT);
    }

    /// Counts a block as being `len` bytes long from now on.
    pub fn count_resize(&self, block: Measured, len: usize) {
        self.units[block.source.index()].add((len / UNIT).wrapping_sub(block.units()));
    }

    /// Gives up about `bytes`, from each magazine in turn, in at most `blocks` blocks, and says
    /// how many went. The extents and the outbox always go.
    pub fn shrink(&self, bytes: usize, blocks: usize) -> usize {
        self.extents.flush();
        self.outbox.flush();
        let (mut gone, mut blocks_left) = (0, blocks);
        while gone < bytes
            && blocks_left > 0
            && let Some(block) = self.magazines.evict()
        {
            (gone, blocks_left) = (gone + block.len(), blocks_left - 1);
            self.magazines.turn();
            // SAFETY: it has just left its magazine.
            unsafe { release_cached(block) };
        }
        self.magazines.allowance.shrunk(gone);
        gone
    }

    /// Gives up `blocks` blocks or all. If that empties the magazines, they start afresh, and it is
    /// true.
    pub fn flush(&self, blocks: usize) -> bool {
        self.shrink(usize::MAX, blocks);
        self.for_extents.release(self.for_extents.held());
        self.for_extents.repay_room(true);
        let is_empty = self.cached() == 0;
        self.magazines.allowance.repay_room(is_empty);
        is_empty
    }

    /// The bytes in the magazines.
    pub fn cached(&self) -> usize {
        self.magazines.allowance.held()
    }

    /// The bytes that may join the magazines without a slow path.
    pub fn room(&self) -> usize {
        self.magazines.allowance.room()
    }

    /// The bytes in the magazines, the extents and the outbox.
    pub fn kept(&self) -> usize {
        self.cached().wrapping_add(self.extents.bytes()).wrapping_add(self.outbox.bytes())
    }

    /// The bytes that the thread has allocated less those that it has freed, which wraps.
    #[inline]
    pub fn live_bytes(&self) -> usize {
        crate::os::view::total(self.units.iter().map(Plain::get)).wrapping_mul(UNIT)
    }

    /// What the thread has had from `tier`: allocations, frees, and live bytes, which wrap.
    pub fn served(&self, tier: Tier) -> [usize; 3] {
        let of_tier = |all: &PerSource| all[Source::of(tier).index()].get();
        [of_tier(&self.allocs), of_tier(&self.frees), of_tier(&self.units).wrapping_mul(UNIT)]
    }
}
