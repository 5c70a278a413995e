//! Free blocks on their way from threads that free more than they allocate to threads that do the
//! reverse. What a thread's magazines have no room for may wait here, and a thread that has none of
//! a size takes all that wait. So the two sides meet at one cache line, once for many blocks.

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

zeroed_struct! {
    /// The allowance holds the sum of the sizes of the magazine's blocks.
    struct Stock {
        magazine: Magazine,
        allowance: Allowance,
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

    /// Whether any thread has lately looked here for blocks of `size` bytes.
    #[inline]
    pub(super) fn wants(&self, depot: usize, size: usize) -> bool {
        self.stock(depot, size).is_some_and(|stock| stock.peek().allowance.is_in_use())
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
            unsafe { stock.magazine.push(entry) };
        }
        let moved = stock.allowance.held() - before;
        let is_stale = moved == 0 && stock.allowance.is_over();
        let stale = if is_stale { stock.magazine.pop() } else { None };
        stale.inspect(|entry| stock.allowance.release(entry.size()));
        stock.allowance.settle();
        (moved, stale)
    }

    /// Moves the blocks of `size`'s bin to the empty magazine for them, and says how many bytes
    /// they are.
    #[inline]
    pub(super) fn take(&self, depot: usize, size: usize, to: &Magazines) -> usize {
        let most = BYTES.min(BLOCKS * size);
        let useful =
            |stock: &Stock| !stock.magazine.is_empty() || stock.allowance.earned() + size <= most;
        let Some(stock) = self.stock(depot, size).filter(|stock| useful(stock.peek())) else {
            return 0;
        };
        if !self.visited.get() {
            self.visited.set(true);
        }
        let stock = stock.lock();
        let bytes = stock.allowance.held();
        stock.magazine.move_to(to.of(size));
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
        stock.magazine.move_to(empty);
        stock.allowance.release(stock.allowance.held());
        stock.allowance.repay_room(true);
        true
    }

    /// Reads the counts without the locks.
    pub fn bytes(&self) -> usize {
        crate::os::view::total(self.stocks().map(|stock| stock.peek().allowance.held()))
    }
}
