//! Free blocks on their way from threads that free more than they allocate to threads that do the
//! reverse. What a stash has no room for may wait here, and a stash that has none of a size takes
//! all that waits. So the two sides meet at one cache line, once for many blocks.
//!
//! As in a stash, misses make room and overflows take it away.

use super::config;
use super::list::BINS;
use super::pile::{Entry, Pile, bin};
use crate::os::lock::Lock;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};

/// The largest block that may wait.
const MAX_SIZE: usize = 128 << 10;
/// The most blocks and the most bytes that may wait in one bin.
const BLOCKS: usize = 64;
const BYTES: usize = 256 << 10;

zeroed_struct! {
    #[repr(align(64))]
    struct Bin {
        lock: Lock<Stock>,
    }
}

zeroed_struct! {
    /// `bytes` is the sum of the sizes of the pile's blocks.
    struct Stock {
        pile: Pile,
        bytes: Plain<usize>,
        room: Plain<usize>,
    }
}

zeroed_struct! {
    pub struct Depot {
        bins: [Bin; BINS],
    }
}

impl Depot {
    /// The stock for blocks of `size` bytes, if such blocks may wait.
    #[inline(always)]
    fn stock(&self, size: usize) -> Option<&Lock<Stock>> {
        let open = size <= MAX_SIZE && !crate::os::single_threaded() && config::has_depots();
        open.then(|| &self.bins[bin(size)].lock)
    }

    /// Lets `block` wait if there is room. If not, a block that has waited may go to `release`.
    ///
    /// # Safety
    /// As for [`Stash::put`](super::Stash::put).
    #[inline]
    pub unsafe fn put(&self, block: usize, size: usize, release: impl FnOnce(usize)) -> bool {
        let Some(stock) = self.stock(size) else { return false };
        if stock.peek().room.get() + stock.peek().bytes.get() == 0 {
            return false;
        }
        let stock = stock.lock();
        let fits = || stock.bytes.get() + size <= stock.room.get();
        // SAFETY: the caller's promise.
        if unsafe { stock.pile.push_if(Entry::new(block, size), block, fits) } {
            stock.bytes.add(size);
            return true;
        }
        stock.room.set(stock.room.get().saturating_sub(size / 2));
        let excess = if stock.bytes.get() > stock.room.get() { stock.pile.pop() } else { None };
        excess.inspect(|entry| stock.bytes.sub(entry.size()));
        drop(stock);
        if let Some(entry) = excess {
            release(entry.block());
        }
        false
    }

    /// Moves the blocks of `size`'s bin to `empty`, and says how many bytes they are.
    #[inline]
    pub(super) fn take(&self, size: usize, empty: &Pile) -> usize {
        let most = BYTES.min(BLOCKS * size);
        let useful = |stock: &Stock| !stock.pile.is_empty() || stock.room.get() < most;
        let Some(stock) = self.stock(size).filter(|stock| useful(stock.peek())) else { return 0 };
        let stock = stock.lock();
        let bytes = stock.bytes.get();
        stock.pile.move_to(empty);
        stock.bytes.set(0);
        stock.room.set((stock.room.get() + size).min(most));
        bytes
    }

    /// Gives every block to `release`.
    pub fn drain(&self, mut release: impl FnMut(usize)) {
        for Bin { lock } in self.bins.iter().filter(|bin| bin.lock.peek().bytes.get() > 0) {
            let (stock, pile) = (lock.lock(), Pile::ZERO);
            stock.pile.move_to(&pile);
            stock.bytes.set(0);
            stock.room.set(0);
            drop(stock);
            core::iter::from_fn(|| pile.pop()).for_each(|top| release(top.block()));
        }
    }

    /// Reads the counts without the locks.
    pub fn bytes(&self) -> usize {
        self.bins.iter().map(|bin| bin.lock.peek().bytes.get()).sum()
    }
}
