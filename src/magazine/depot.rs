//! Free blocks on their way back to the threads that allocate them.
//!
//! Each block has a *home*: the shard of the thread that had it cut. A thread that has no room for
//! another's block adds it to a parcel for that home, whatever its length. Full parcels go to the
//! home's stock in the depot, and a thread that misses takes a parcel from there. So the two sides
//! meet at one lock, once for many blocks. Parcels and stocks are arrays, since following links
//! through blocks that another core has written takes a cache miss for each.

use super::magazines::Magazines;
use super::stack::Packed;
use super::tiers::{release_cached, sealed};
use crate::block::Measured;
use crate::budget::{Allowance, Need, Scan};
use crate::os::lock::{Lock, hints};
use crate::os::plain::{Link, Padded, Plain, Zeroed, zeroed_struct};
use crate::os::{Misuse, misuse, single_threaded};
use crate::page::meta;
use crate::settings::settings;
use crate::slob::MAX_SHARDS;

/// A parcel is full with this many blocks or bytes.
const PARCEL_BLOCKS: usize = 32;
const PARCEL_BYTES: usize = 512 << 10;
/// The most blocks that may wait for one home.
const STOCK_BLOCKS: usize = 64 * PARCEL_BLOCKS;
/// A home earns room for this many blocks or bytes by missing, and more only for what it has had to
/// refuse. A spike of frees soon fills that, and then empties it again.
const FIRST_BLOCKS: usize = 8 * PARCEL_BLOCKS;
const FIRST_BYTES: usize = 2 * PARCEL_BYTES;
const MOST_BYTES: usize = 16 << 20;
/// A thread fills parcels for this many homes at a time.
const WAYS: usize = 8;

/// The first `count` of `N` blocks, of any lengths. It has one writer at a time.
#[repr(C)]
struct Pile<const N: usize> {
    count: Plain<usize>,
    bytes: Plain<usize>,
    blocks: [Plain<usize>; N],
}

// SAFETY: integers alone.
unsafe impl<const N: usize> Zeroed for Pile<N> {}

type Parcel = Pile<PARCEL_BLOCKS>;

impl<const N: usize> Pile<N> {
    #[inline(always)]
    fn top(&self) -> Option<Measured> {
        let word = self.blocks.get(self.count.get().wrapping_sub(1))?.get();
        Some(Packed(word).unpack())
    }

    /// # Safety
    /// The caller gives up the block, which a magazine could take. There is room for it.
    #[inline(always)]
    unsafe fn push(&self, block: Measured) {
        self.blocks[self.count.get() % N].set(Packed::new(block).0);
        self.count.add(1);
        self.bytes.add(block.len());
    }

    #[inline(always)]
    fn pop(&self) -> Option<Measured> {
        let block = self.top()?;
        self.count.sub(1);
        self.bytes.sub(block.len());
        Some(block)
    }
}

impl Parcel {
    #[inline(always)]
    fn is_full(&self) -> bool {
        self.count.get() >= PARCEL_BLOCKS || self.bytes.get() >= PARCEL_BYTES
    }

    /// Gives the blocks back to their tiers.
    fn release(&self) {
        while let Some(block) = self.pop() {
            // SAFETY: it has just left the parcel.
            unsafe { release_cached(block) };
        }
    }
}

zeroed_struct! {
    /// What waits for one home. The allowance holds the bytes of the pile.
    struct Stock {
        allowance: Allowance,
        // The bytes that it has had no room for, less those that its threads have missed since.
        refused: Plain<usize>,
        pile: Link<Pile<STOCK_BLOCKS>>,
    }
}

hints!(Hints of Stock);

impl Hints<'_> {
    #[inline]
    fn bytes(self) -> usize {
        self.0.allowance.held()
    }

    /// Whether its home's threads have missed blocks lately.
    #[inline]
    fn is_wanted(self) -> bool {
        self.0.allowance.is_in_use()
    }

    #[inline]
    fn would_earn_by(self, missed: usize) -> bool {
        self.0.allowance.earned() < self.0.most_earned(missed)
    }

    fn has_pile(self) -> bool {
        self.0.pile.get().is_some()
    }
}

impl Stock {
    /// Moves the latest blocks to `empty`, and says how many bytes they are. The allowance still
    /// holds those.
    fn fill(&self, empty: &Parcel) -> usize {
        while !empty.is_full()
            && let Some(block) = self.pile.get().and_then(Pile::pop)
        {
            // SAFETY: it has just left the pile.
            unsafe { empty.push(block) };
        }
        empty.bytes.get()
    }

    /// The most that it may earn by a miss of `len` bytes.
    fn most_earned(&self, len: usize) -> usize {
        let refused = self.refused.get().min(len);
        let first = FIRST_BYTES.min(FIRST_BLOCKS * len);
        (self.allowance.earned() + refused).clamp(first, MOST_BYTES).min(STOCK_BLOCKS * len)
    }
}

zeroed_struct! {
    pub struct Depot {
        // Whether any thread has looked here, so that others need not touch the stocks.
        visited: Plain<bool>,
        stocks: [Padded<Lock<Stock>>; MAX_SHARDS],
    }
}

pub static DEPOT: Depot = Zeroed::ZERO;

impl Depot {
    #[inline(always)]
    fn stock(&self, home: usize) -> &Lock<Stock> {
        &self.stocks[home % MAX_SHARDS]
    }

    /// Whether any block waits for `home`. A hint.
    #[inline]
    pub(super) fn has_any(&self, home: usize) -> bool {
        self.visited.get() && self.stock(home).peek().bytes() > 0
    }

    /// For a thread of `home` that has missed a block of `len` bytes: sorts a parcel into its
    /// magazines. False if there was none; the home then earns room for such blocks.
    #[inline]
    pub(super) fn take(&self, home: usize, len: usize, to: &Magazines) -> bool {
        let hint = self.stock(home).peek();
        let is_useful = || self.has_any(home) || hint.would_earn_by(len);
        if single_threaded() || settings().backend.lean || !is_useful() {
            return false;
        }
        if !self.visited.get() {
            self.visited.set(true);
        }
        let (stock, parcel) = (self.stock(home).lock(), Parcel::ZERO);
        let bytes = stock.fill(&parcel);
        to.allowance.take_over(&stock.allowance, bytes);
        if bytes == 0 {
            stock.allowance.missed(len, stock.most_earned(len));
            stock.refused.set(stock.refused.get().saturating_sub(len));
        }
        drop(stock);
        while let Some(block) = parcel.pop() {
            // SAFETY: it has just left the parcel, and the allowance holds it.
            unsafe { to.of(block.len()).push(block) };
        }
        bytes > 0
    }

    /// Takes the blocks of `parcel` if `home` has room for them. Otherwise they go back to their
    /// tiers, and so do some that have waited too long.
    fn put(&self, home: usize, parcel: &Parcel) {
        // Not under the lock, since it may take a system call. A loser's stays untouched.
        let pile = if self.stock(home).peek().has_pile() { None } else { meta::new() };
        let (stock, bytes) = (self.stock(home).lock(), parcel.bytes.get());
        stock.pile.set(stock.pile.get().or(pile));
        match stock.pile.get().filter(|pile| pile.count.get() + PARCEL_BLOCKS <= STOCK_BLOCKS) {
            Some(pile) if stock.allowance.hold_or_borrow(bytes) => {
                while let Some(block) = parcel.pop() {
                    // SAFETY: it has just left the parcel.
                    unsafe { pile.push(block) };
                }
                return;
            }
            // If the allowance has refused them, this lowers it a second time, so that a spike of
            // frees empties the stock as fast as it has filled it.
            _ => stock.allowance.overflowed(bytes),
        }
        stock.refused.add(bytes);
        let stale = Parcel::ZERO;
        if stock.allowance.is_over() {
            stock.allowance.release(stock.fill(&stale));
        }
        stock.allowance.settle();
        drop(stock);
        parcel.release();
        stale.release();
    }

    fn stocks(&self) -> impl Iterator<Item = &Lock<Stock>> {
        let count = if self.visited.get() { usize::MAX } else { 0 };
        self.stocks.iter().take(count).map(|stock| &**stock)
    }

    /// Reads the counts without the locks.
    pub fn bytes(&self) -> usize {
        crate::os::view::total(self.stocks().map(|stock| stock.peek().bytes()))
    }
}

/// The shrinker of the depot: releases one parcel. A home gives up no more of them than it can
/// hold, so that a pass ends although they keep coming.
pub fn shrink_depot(scan: &mut Scan) -> bool {
    while let Some(stock) = DEPOT.stocks().nth(scan.cursor / STOCK_BLOCKS) {
        if stock.peek().is_wanted() {
            let (stock, parcel) = (stock.lock(), Parcel::ZERO);
            stock.allowance.release(stock.fill(&parcel));
            stock.allowance.repay_room(stock.allowance.held() == 0);
            stock.refused.set(0);
            drop(stock);
            if parcel.count.get() > 0 {
                scan.cursor += parcel.count.get();
                parcel.release();
                return true;
            }
        }
        scan.cursor = (scan.cursor + 1).next_multiple_of(STOCK_BLOCKS);
    }
    false
}

zeroed_struct! {
    /// A parcel that is being filled.
    struct Way {
        home: Plain<usize>,
        parcel: Parcel,
    }
}

zeroed_struct! {
    /// A thread's open parcels. One thread at a time writes it. The allowance holds their bytes.
    pub struct Outbox {
        allowance: Allowance,
        // Most threads never need them.
        ways: Link<[Way; WAYS]>,
    }
}

impl Outbox {
    /// Adds `block` to the parcel for `home`, if that is open, and nothing else need be touched.
    ///
    /// # Safety
    /// As for [`Outbox::add`].
    #[inline(always)]
    pub unsafe fn add_to_open(&self, home: usize, block: Measured) -> bool {
        let Some(Way { home: its_home, parcel }) = self.ways.get().map(|ways| &ways[home % WAYS])
        else {
            return false;
        };
        let fits = its_home.get() == home
            && parcel.count.get() + 1 < PARCEL_BLOCKS
            && parcel.bytes.get() + block.len() < PARCEL_BYTES
            && parcel.count.get() > 0
            && self.allowance.hold_units(block.units());
        if fits {
            // SAFETY: the caller's promise, and the parcel is not full.
            unsafe { parcel.push(sealed(block)) };
        }
        fits
    }

    /// Adds `block` to the parcel for `home`, if its threads have missed blocks lately. Aborts if
    /// it was the last to be added.
    ///
    /// # Safety
    /// A magazine could take the block. If this is true, the caller has given it up.
    #[inline]
    pub unsafe fn add(&self, home: usize, block: Measured) -> bool {
        let is_wanted = DEPOT.visited.get() && DEPOT.stock(home).peek().is_wanted();
        if is_wanted && self.ways.get().is_none() {
            self.ways.set(meta::new());
        }
        let Some(way) = self.ways.get().map(|ways| &ways[home % WAYS]) else { return false };
        if way.parcel.top().is_some_and(|top| top.address == block.address) {
            misuse(Misuse::DoubleFree, block.address);
        }
        if !is_wanted || way.home.get() != home {
            // In a spike of frees, blocks that stayed here would keep their spans from going back.
            self.send(way);
            way.home.set(home);
        }
        if !is_wanted {
            self.allowance.repay_room(false);
            return false;
        }
        if !self.allowance.hold_unearned(block.len(), Need::Usual) {
            self.send(way);
            return false;
        }
        // SAFETY: the caller's promise, and a full parcel has been sent.
        unsafe { way.parcel.push(sealed(block)) };
        if way.parcel.is_full() {
            self.send(way);
        }
        true
    }

    #[inline]
    fn send(&self, way: &Way) {
        if way.parcel.count.get() > 0 {
            self.allowance.release(way.parcel.bytes.get());
            DEPOT.put(way.home.get(), &way.parcel);
        }
    }

    /// Gives all the blocks back to their tiers.
    pub fn flush(&self) {
        for way in self.ways.get().into_iter().flatten() {
            self.allowance.release(way.parcel.bytes.get());
            way.parcel.release();
        }
        self.allowance.repay_room(true);
    }

    pub fn bytes(&self) -> usize {
        self.allowance.held()
    }
}
