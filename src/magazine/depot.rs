//! Free blocks on their way from threads that free more than they allocate to threads that do the
//! reverse. What a thread's magazines have no room for may wait here, and a thread that has none of
//! a size takes a shelf of them. So the two sides meet at one cache line, once for many blocks.

use super::magazines::Magazines;
use super::stack::{Entry, Magazine, bin};
use crate::budget::Allowance;
use crate::os::lock::Lock;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::single_threaded;
use crate::page::BINS;
use crate::settings::settings;

/// The largest block that may wait.
const MAX_SIZE: usize = 128 << 10;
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
    unsafe fn push(&self, entry: Entry) {
        let is_full = self.top().bytes.get()
            >= (most_bytes(entry.size()) / SHELVES).max(SHELF_BLOCKS * entry.size());
        self.top.set((self.top.get() + usize::from(is_full)).min(SHELVES - 1));
        // SAFETY: the caller's promise.
        unsafe { self.top().magazine.push(entry) };
        self.top().bytes.add(entry.size());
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

    fn pop(&self) -> Option<Entry> {
        let shelf = self.stocked();
        let entry = shelf.magazine.pop()?;
        shelf.bytes.sub(entry.size());
        self.allowance.release(entry.size());
        Some(entry)
    }
}

zeroed_struct! {
    #[repr(align(64))]
    struct Bin {
        lock: Lock<Stock>,
    }
}

zeroed_struct! {
    /// The depot for medium blocks, and the one for runs.
    pub struct Depots {
        // Whether any thread has looked here, so that others need not touch the bins.
        visited: Plain<bool>,
        bins: [[Bin; BINS]; 2],
    }
}

pub static DEPOTS: Depots = Zeroed::ZERO;

impl Depots {
    /// The stock for blocks of `size` bytes, if such blocks may wait. A depot knows nothing of
    /// nodes.
    #[inline(always)]
    fn stock(&self, depot: usize, size: usize) -> Option<&Lock<Stock>> {
        let open = size <= MAX_SIZE
            && !single_threaded()
            && !settings().backend.lean
            && settings().nodes == 1;
        open.then(|| &self.bins[depot][bin(size)].lock)
    }

    /// The bytes that wait in `size`'s bin, if any thread has lately looked there. A hint.
    #[inline]
    pub(super) fn waiting(&self, depot: usize, size: usize) -> Option<usize> {
        let allowance = &self.stock(depot, size)?.peek().allowance;
        allowance.is_in_use().then(|| allowance.held())
    }

    /// Moves some blocks of `size`'s bin here, as far as there is room. Says how many bytes they
    /// are, and gives a block that has waited too long, if any.
    #[inline]
    pub(super) fn put(
        &self,
        depot: usize,
        size: usize,
        from: &Magazines,
    ) -> (usize, Option<Entry>) {
        let magazine = from.of(size);
        let Some(stock) = self.stock(depot, size).filter(|_| !magazine.is_empty()) else {
            return (0, None);
        };
        let stock = stock.lock();
        let before = stock.allowance.held();
        let fits = || !magazine.is_empty() && stock.allowance.hold_or_borrow(magazine.top().size());
        for entry in (0..BATCH).map_while(|_| fits().then(|| from.pop(magazine))?) {
            // SAFETY: the block has just left the other magazine.
            unsafe { stock.push(entry) };
        }
        let moved = stock.allowance.held() - before;
        let is_stale = moved == 0 && stock.allowance.is_over();
        let stale = if is_stale { stock.pop() } else { None };
        stock.allowance.settle();
        (moved, stale)
    }

    /// Moves a shelf of `size`'s bin to the empty magazine for them, and says how many bytes
    /// they are.
    #[inline]
    pub(super) fn take(&self, depot: usize, size: usize, to: &Magazines) -> usize {
        let most = most_bytes(size);
        let useful =
            |stock: &Stock| stock.allowance.held() > 0 || stock.allowance.earned() + size <= most;
        let Some(stock) = self.stock(depot, size).filter(|stock| useful(stock.peek())) else {
            return 0;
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
        bytes
    }

    fn stocks(&self) -> impl Iterator<Item = &Lock<Stock>> {
        let count = if self.visited.get() { usize::MAX } else { 0 };
        self.bins.as_flattened().iter().take(count).map(|bin| &bin.lock)
    }

    /// Empties the first bin from `cursor` on that is in use into `empty`, and moves the cursor
    /// past it.
    pub(super) fn drain_next(&self, cursor: &mut usize, empty: &Magazine) -> bool {
        let mut rest = self.stocks().enumerate().skip(*cursor);
        let Some((index, stock)) = rest.find(|(_, stock)| stock.peek().allowance.is_in_use())
        else {
            return false;
        };
        *cursor = index + 1;
        let stock = stock.lock();
        // SAFETY: each block has just left its shelf.
        core::iter::from_fn(|| stock.pop()).for_each(|entry| unsafe { empty.push(entry) });
        stock.allowance.repay_room(true);
        true
    }

    /// Reads the counts without the locks.
    pub fn bytes(&self) -> usize {
        crate::os::view::total(self.stocks().map(|stock| stock.peek().allowance.held()))
    }
}
