//! The way of medium blocks and runs between a thread's magazines, the depots and their tiers.

use super::depot::DEPOTS;
use super::magazines::Magazines;
use super::stack::{Entry, MAX_SIZE, Magazine};
use crate::block::{UNIT, header};
use crate::budget::{Allowance, MAX_LENDABLE, Scan};
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::{Misuse, align_up, misuse, single_threaded};
use crate::page::{self, Kind, Run};
use crate::settings::{Tier, settings};
use crate::{genalloc, slob};

/// The most that a thread's magazines hold where footprint comes first.
const LEAN_MAX: usize = 128 << 10;
/// A thread whose frees others are waiting for earns this much room, to gather them in.
const GATHERED_MAX: usize = 1 << 20;
/// Each extent can keep a span from going back, so a thread borrows this much to have any, and not
/// before this many of its calls have reached SLOB.
const EXTENTS_LOAN: usize = 256 << 10;
const CALLS_BEFORE_EXTENTS: usize = 64;
/// Runs above this size earn only this much room, since each that is cached keeps its neighbours
/// from merging. Set by the `tensors` pattern.
const BULKY: usize = 256 << 10;
const BULKY_MAX: usize = 2 << 20;

zeroed_struct! {
    /// What one tier has served.
    pub struct Served {
        pub allocs: Plain<usize>,
        pub frees: Plain<usize>,
        // Allocated less freed, wrapping: a thread may free more than it allocates.
        pub bytes: Plain<usize>,
    }
}

zeroed_struct! {
    /// A thread's magazines for medium blocks and for runs. One thread at a time writes it.
    pub struct Local {
        // The `Run::key` of the spans or chunks, and of the runs, whose blocks the magazines take.
        keys: [Plain<u16>; 2],
        medium_tier: Plain<u8>,
        uses_extents: Plain<bool>,
        caches: [Magazines; 2],
        // By tier: the calls that got past the magazines, and the bytes taken, cached or live.
        tiers: [Served; 5],
        // What is left of its last miss in SLOB, or what its magazines last had no room for.
        pub extents: slob::Extents,
        for_extents: Allowance,
    }
}

/// The index of a tier's magazines, of its key and of its depot.
#[inline(always)]
fn side(tier: Tier) -> usize {
    usize::from(tier == Tier::Page)
}

/// The tier and the size of a block of SLOB, genalloc or the page allocator. Aborts if it is no
/// live block.
#[inline(always)]
pub fn measure(run: &Run, block: usize) -> (Tier, usize) {
    match run.kind() {
        Kind::Span => (Tier::Slob, header::read(run, block) * UNIT),
        Kind::Chunk => (Tier::Genalloc, header::read(run, block) * UNIT),
        Kind::Block if block == run.start() => (Tier::Page, run.len()),
        _ => misuse(Misuse::NoBlock, block),
    }
}

/// Gives a block back to its tier.
///
/// # Safety
/// The caller gives up `block`, which is in `run`; `bytes` is its [`measure`].
#[inline(never)]
pub unsafe fn release(run: &'static Run, block: usize, bytes: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match run.kind() {
            Kind::Span => slob::slob_free(run, block, bytes / UNIT),
            Kind::Chunk => genalloc::HEAPS[run.node()].free(run, block, bytes / UNIT),
            _ => page::free(run),
        }
    }
}

/// The same for a block that has come out of a magazine. Says which tier it was.
fn release_cached(entry: Entry) -> Tier {
    let block = entry.block();
    let run = page::lookup(block).unwrap_or_else(|| misuse(Misuse::CorruptList, block));
    let (tier, bytes) = measure(run, block);
    // SAFETY: the program has freed the block.
    unsafe { release(run, block, bytes) };
    tier
}

/// The shrinker of the depots: empties one bin.
pub fn shrink_depots(scan: &mut Scan) -> bool {
    let blocks = Magazine::ZERO;
    let found = DEPOTS.drain_next(&mut scan.cursor, &blocks);
    core::iter::from_fn(|| blocks.pop()).for_each(|entry| _ = release_cached(entry));
    found
}

impl Local {
    /// Has the magazines, which are empty, take the blocks of the `medium` tier and runs on `node`.
    pub fn serve(&self, medium: Tier, node: usize) {
        let kind = if medium == Tier::Genalloc { Kind::Chunk } else { Kind::Span };
        self.keys[0].set(kind.on(node));
        self.keys[1].set(Kind::Block.on(node));
        self.medium_tier.set(medium as u8);
        self.uses_extents.set(medium == Tier::Slob && !settings().backend.lean);
    }

    /// Whether the blocks of `tier` go through the magazines.
    #[inline(always)]
    pub fn caches(&self, tier: Tier) -> bool {
        tier == Tier::Page || tier as u8 == self.medium_tier.get()
    }

    /// Whether the thread may keep extents: it is busy with SLOB, and has the loan for them. A lone
    /// thread's go uncounted.
    #[inline(always)]
    pub fn may_keep_extents(&self) -> bool {
        let Served { allocs, frees, .. } = &self.tiers[Tier::Slob as usize];
        let is_busy = || allocs.get().wrapping_add(frees.get()) >= CALLS_BEFORE_EXTENTS;
        self.for_extents.is_in_use()
            || self.uses_extents.get()
                && is_busy()
                && (single_threaded() || self.for_extents.ask(EXTENTS_LOAN))
    }

    /// A cached block of `tier` of `size` bytes, by its [`measure`], or up to a quarter more. If
    /// there is room to repay, that is left to `refill`.
    #[inline(always)]
    pub fn take(&self, tier: Tier, size: usize, align: usize) -> Option<usize> {
        let cache = &self.caches[side(tier)];
        if cache.allowance.has_idle_room() {
            core::hint::cold_path();
            return None;
        }
        cache.take(size, align)
    }

    /// Keeps a block if the magazines have room for it already.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `run`; `tier` and `size` are its [`measure`].
    #[inline(always)]
    pub unsafe fn put(&self, tier: Tier, run: &Run, block: usize, size: usize) -> bool {
        // SAFETY: the caller's promise.
        self.takes(tier, run, size)
            && unsafe {
                self.caches[side(tier)].put(block, size, tier != Tier::Page, Allowance::hold)
            }
    }

    /// The [`Run::key`] of the spans or chunks whose blocks the magazines take.
    pub fn medium_key(&self) -> u16 {
        self.keys[0].get()
    }

    /// As `put`, for a block of such a span or chunk.
    ///
    /// # Safety
    /// As for `put`.
    #[inline(always)]
    pub unsafe fn put_medium(&self, block: usize, size: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.caches[0].put(block, size, true, Allowance::hold) }
    }

    #[inline(always)]
    fn takes(&self, tier: Tier, run: &Run, size: usize) -> bool {
        run.key() == self.keys[side(tier)].get() && (tier != Tier::Page || size <= MAX_SIZE)
    }

    /// A block from the magazines or the depot, or else the size to ask the tier for.
    ///
    /// If the bin's block was too small or not aligned, it is released, and the new one gets the
    /// bin's largest size, which suits every request. So sizes that vary come to hit, and one that
    /// repeats stays exact.
    #[inline(always)]
    pub fn refill(&self, tier: Tier, size: usize, align: usize) -> Result<usize, usize> {
        let cache = &self.caches[side(tier)];
        cache.allowance.repay_idle_room();
        if let Some(block) = cache.take(size, align) {
            return Ok(block);
        }
        if cache.of(size).is_empty()
            && cache.allowance.held() < cache.allowance.earned()
            && let bytes @ 1.. = DEPOTS.take(side(tier), size, cache)
        {
            self.tiers[tier as usize].bytes.add(bytes);
            if let Some(block) = cache.take(size, align) {
                return Ok(block);
            }
        }
        let most = if size > BULKY { BULKY_MAX } else { MAX_LENDABLE };
        cache.allowance.missed(size, if settings().backend.lean { LEAN_MAX } else { most });
        let Some(unfit) = cache.pop(cache.of(size)) else { return Err(size) };
        self.evict(unfit);
        Err(align_up(size, (1 << (size - 1).ilog2() >> 3).max(UNIT)))
    }

    /// Counts a block of `bytes` that `tier` has just served.
    #[inline(always)]
    pub fn count_alloc(&self, tier: Tier, bytes: usize) {
        self.tiers[tier as usize].allocs.add(1);
        self.count_resize(tier, 0, bytes);
    }

    #[inline(always)]
    pub fn count_resize(&self, tier: Tier, old: usize, new: usize) {
        self.tiers[tier as usize].bytes.add(new.wrapping_sub(old));
    }

    /// Frees a block: to the magazines, which may pass others to the depot, else to its tier.
    /// Aborts if it is no live block.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `run`.
    #[inline(always)]
    pub unsafe fn free(&self, run: &'static Run, block: usize) {
        let (tier, size) = measure(run, block);
        let (cache, is_cacheable) = (&self.caches[side(tier)], self.takes(tier, run, size));
        let is_in_span = is_cacheable && tier == Tier::Slob;
        let fits = |allowance: &Allowance, size| {
            // A thread that frees its own blocks will want them again itself.
            if !(is_in_span && self.extents.is_own(run)) {
                self.pass_on(tier, size);
            }
            allowance.hold_or_borrow(size)
        };
        // SAFETY: the caller's promise.
        unsafe {
            if is_cacheable && cache.put(block, size, tier != Tier::Page, fits) {
                return;
            }
            match is_in_span && self.may_keep_extents() {
                true => self.extents.slob_free(run, block, size / UNIT),
                false => release(run, block, size),
            }
        }
        self.tiers[tier as usize].frees.add(1);
        self.count_resize(tier, size, 0);
        // The allowance has fallen by half of this block, so this much keeps up with it.
        let mut left = if is_cacheable { size } else { 0 };
        while left > 0
            && cache.allowance.is_over()
            && let Some(entry) = cache.pop(cache.of(size)).or_else(|| cache.evict())
        {
            left = left.saturating_sub(entry.size());
            self.evict(entry);
        }
        cache.allowance.settle();
    }

    /// If the magazines are too full for a block of `size` bytes and other threads want such
    /// blocks, moves those that it has to the depot. It earns room to gather more only while the
    /// depot takes them or has none, so that a spike of frees leaves little behind.
    #[inline]
    fn pass_on(&self, tier: Tier, size: usize) {
        let cache = &self.caches[side(tier)];
        let has_room = cache.allowance.held() + size <= cache.allowance.earned();
        let Some(waiting) = (if has_room { None } else { DEPOTS.waiting(side(tier), size) }) else {
            return;
        };
        let (moved, stale) = DEPOTS.put(side(tier), size, cache);
        self.count_resize(tier, moved, 0);
        stale.map(release_cached);
        if moved > 0 || waiting == 0 {
            cache.allowance.earn(size, GATHERED_MAX);
        }
    }

    fn evict(&self, entry: Entry) {
        self.count_resize(release_cached(entry), entry.size(), 0);
    }

    /// Gives up about `bytes`, from each magazine in turn, in at most `blocks` blocks, and says
    /// how many went. The extents always go.
    pub fn shrink(&self, bytes: usize, blocks: usize) -> usize {
        self.extents.flush();
        let mut gone = 0;
        for cache in self.caches.iter().rev().filter(|cache| cache.allowance.is_in_use()) {
            for _ in 0..blocks {
                let Some(entry) = (if gone < bytes { cache.evict() } else { None }) else { break };
                gone += entry.size();
                cache.turn();
                self.evict(entry);
            }
            cache.allowance.repay_room(false);
        }
        gone
    }

    /// Gives up `blocks` blocks or all. If that empties the magazines, they start afresh, and it is
    /// true.
    pub fn flush(&self, blocks: usize) -> bool {
        self.shrink(usize::MAX, blocks);
        self.for_extents.release(self.for_extents.held());
        self.for_extents.repay_room(true);
        let is_empty = self.cached() == 0;
        self.caches.iter().for_each(|cache| cache.allowance.repay_room(is_empty));
        is_empty
    }

    /// The bytes in the magazines.
    pub fn cached(&self) -> usize {
        self.caches[0].allowance.held().wrapping_add(self.caches[1].allowance.held())
    }

    /// The bytes in the magazines and the extents.
    pub fn kept(&self) -> usize {
        self.cached().wrapping_add(self.extents.bytes())
    }

    /// The bytes that the thread has allocated less those that it has freed, which wraps.
    #[inline]
    pub fn live_bytes(&self) -> usize {
        crate::os::view::total(self.tiers.iter().map(|tier| tier.bytes.get()))
            .wrapping_sub(self.cached())
    }

    /// What the thread has had from `tier`: allocations, frees, and live bytes, which wrap.
    pub fn served(&self, tier: Tier) -> [usize; 3] {
        let own = &self.tiers[tier as usize];
        let cache = Some(&self.caches[side(tier)]).filter(|_| self.caches(tier));
        let (takes, puts, held) =
            cache.map_or((0, 0, 0), |c| (c.takes.get(), c.puts.get(), c.allowance.held()));
        [
            own.allocs.get().wrapping_add(takes),
            own.frees.get().wrapping_add(puts),
            own.bytes.get().wrapping_sub(held),
        ]
    }
}
