//! Free blocks on their way from threads that free more than they allocate to threads that do the
//! reverse. What a thread's magazines have no room for may wait here, and a thread that has none of
//! a size takes a shelf of them. So the two sides meet at one cache line, once for many blocks.

use super::bin::{BINS, bin};
use super::magazines::Magazines;
use super::stack::Magazine;
use super::tiers::release_cached;
use crate::block::Measured;
use crate::budget::{Allowance, Scan};
use crate::os::lock::Lock;
use crate::os::plain::{Padded, Plain, Zeroed, zeroed_struct};
use crate::os::single_threaded;

use crate::settings::settings;

/// The longest block that may wait.
const MAX_LEN: usize = 128 << 10;
/// The most blocks and the most bytes that may wait in one bin.
const BLOCKS: usize = 256;
const BYTES: usize = 1 << 20;
/// The most blocks that move in at a time.
const BATCH: usize = 16;

/// A bin's blocks are divided among this many shelves, so that one thread cannot take them all and
/// leave the others to grow the heap. A shelf has room for this many blocks at least.
const SHELVES: usize = 16;
const SHELF_BLOCKS: usize = 8;

fn most_bytes(size: usize) -> usize {
    BYTES.min(BLOCKS * size)
}

zeroed_struct! {
    struct Shelf {
        magazine: Magazine,
        bytes: Plain<usize>,
    }
}

zeroed_struct! {
    /// The allowance holds the sum of the shelves' bytes. Those above `top` are empty, and those
    /// below it are not.
    struct Stock {
        allowance: Allowance,
        top: Plain<usize>,
        shelves: [Shelf; SHELVES],
    }
}

impl Stock {
    /// Puts a block, which the allowance holds already, on the top shelf or the next.
    ///
    /// # Safety
    /// As for [`Magazine::push`].
    unsafe fn push(&self, block: Measured) {
        let is_full = self.top().bytes.get()
            >= (most_bytes(block.len()) / SHELVES).max(SHELF_BLOCKS * block.len());
        self.top.set((self.top.get() + usize::from(is_full)).min(SHELVES - 1));
        // SAFETY: the caller's promise.
        unsafe { self.top().magazine.push(block) };
        self.top().bytes.add(block.len());
    }

    fn top(&self) -> &Shelf {
        &self.shelves[self.top.get() % SHELVES]
    }

    /// The highest shelf with a block, if any has one.
    fn stocked(&self) -> &Shelf {
        if self.top().magazine.is_empty() {
            self.top.set(self.top.get().saturating_sub(1));
        }
        self.top()
    }

    fn pop(&self) -> Option<Measured> {
        let shelf = self.stocked();
        let block = shelf.magazine.pop()?;
        shelf.bytes.sub(block.len());
        self.allowance.release(block.len());
        Some(block)
    }
}

zeroed_struct! {
    pub struct Depot {
        // Whether any thread has looked here, so that others need not touch the bins.
        visited: Plain<bool>,
        bins: [Padded<Lock<Stock>>; BINS],
    }
}

pub static DEPOT: Depot = Zeroed::ZERO;

impl Depot {
    /// The stock for blocks of `size` bytes, if such blocks may wait. A depot knows nothing of
    /// nodes.
    #[inline(always)]
    fn stock(&self, size: usize) -> Option<&Lock<Stock>> {
        let open = size <= MAX_LEN
            && !single_threaded()
            && !settings().backend.lean
            && settings().nodes == 1;
        open.then(|| &*self.bins[bin(size)])
    }

    /// The bytes that wait in `size`'s bin, if any thread has lately looked there. A hint.
    #[inline]
    pub(super) fn waiting(&self, size: usize) -> Option<usize> {
        let allowance = &self.stock(size)?.peek().allowance;
        allowance.is_in_use().then(|| allowance.held())
    }

    /// Moves some blocks of `size`'s bin here, as far as there is room, and says whether any came.
    /// If none did, a block that has waited too long goes back to its tier.
    #[inline]
    pub(super) fn put(&self, size: usize, from: &Magazines) -> bool {
        let magazine = from.of(size);
        let Some(stock) = self.stock(size).filter(|_| !magazine.is_empty()) else { return false };
        let stock = stock.lock();
        let mut moved = 0;
        while moved < BATCH
            && !magazine.is_empty()
            && stock.allowance.hold_or_borrow(magazine.top().unpack().len())
            && let Some(block) = from.pop(size)
        {
            // SAFETY: the block has just left the other magazine.
            unsafe { stock.push(block) };
            moved += 1;
        }
        let stale = if moved == 0 && stock.allowance.is_over() { stock.pop() } else { None };
        stock.allowance.settle();
        drop(stock);
        if let Some(block) = stale {
            // SAFETY: it has just left its shelf.
            unsafe { release_cached(block) };
        }
        moved > 0
    }

    /// Moves a shelf of `size`'s bin to the empty magazine for them, if there is one.
    #[inline]
    pub(super) fn take(&self, size: usize, to: &Magazines) -> bool {
        let most = most_bytes(size);
        let useful =
            |stock: &Stock| stock.allowance.held() > 0 || stock.allowance.earned() + size <= most;
        let Some(stock) = self.stock(size).filter(|stock| useful(stock.peek())) else {
            return false;
        };
        if !self.visited.get() {
            self.visited.set(true);
        }
        let stock = stock.lock();
        let shelf = stock.stocked();
        let bytes = shelf.bytes.take();
        shelf.magazine.move_to(to.of(size));
        to.allowance.take_over(&stock.allowance, bytes);
        stock.allowance.missed(size, most);
        bytes > 0
    }

    fn stocks(&self) -> impl Iterator<Item = &Lock<Stock>> {
        let count = if self.visited.get() { usize::MAX } else { 0 };
        self.bins.iter().take(count).map(|bin| &**bin)
    }

    /// Empties the first bin from `cursor` on that is in use into `empty`, and moves the cursor
    /// past it.
    fn drain_next(&self, cursor: &mut usize, empty: &Magazine) -> bool {
        let mut rest = self.stocks().enumerate().skip(*cursor);
        let Some((index, stock)) = rest.find(|(_, stock)| stock.peek().allowance.is_in_use())
        else {
            return false;
        };
        *cursor = index + 1;
        let stock = stock.lock();
        // SAFETY: each block has just left its shelf.
        core::iter::from_fn(|| stock.pop()).for_each(|block| unsafe { empty.push(block) });
        stock.allowance.repay_room(true);
        true
    }

    /// Reads the counts without the locks.
    pub fn bytes(&self) -> usize {
        crate::os::view::total(self.stocks().map(|stock| stock.peek().allowance.held()))
    }
}

/// The shrinker of the depot: empties one bin.
pub fn shrink_depot(scan: &mut Scan) -> bool {
    let blocks = Magazine::ZERO;
    let found = DEPOT.drain_next(&mut scan.cursor, &blocks);
    while let Some(block) = blocks.pop() {
        // SAFETY: it has just left a magazine.
        unsafe { release_cached(block) };
    }
    found
}
