//! Address to descriptor in three loads, and three bits about every page.
//!
//! A radix tree over 48-bit addresses in steps of 4 KiB, whatever the kernel's page size. Linux
//! maps nothing higher unless asked to, so a higher address is not ours. Entries are exact: a
//! divided run has one on every step, a block on its first, and a free run on its first and last.

use super::{Run, meta};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

/// The bytes that one entry covers.
pub const STEP: usize = 4096;
const FANOUT: usize = 1 << 13;
const LEAF_SPAN: usize = STEP * FANOUT;
const BRANCH_SPAN: usize = LEAF_SPAN * FANOUT;
const WORD_SPAN: usize = STEP * 64;
const ADDRESS_LIMIT: usize = 1 << 48;

/// A bit for each page. Written under the page allocator's lock.
#[derive(Clone, Copy)]
pub enum Plane {
    /// The page allocator has it mapped.
    Owned,
    /// It may be resident and not zero. Frozen while the page is in use.
    Dirty,
    /// It has been part of a SLUB slab; see `Arena::unmap_run`.
    Slabbed,
}

zeroed_struct! {
    struct Leaf {
        planes: [[Plain<u64>; 3]; FANOUT / 64],
        runs: [Link<Run>; FANOUT],
    }
}

/// A branch is `FANOUT` addresses of leaves, in memory of a leaf's size.
const NODE_BYTES: usize = size_of::<Leaf>();

static ROOT: [AtomicUsize; ADDRESS_LIMIT / BRANCH_SPAN] = Zeroed::ZERO;

#[inline(always)]
fn leaf_slot(branch: usize, address: usize) -> &'static AtomicUsize {
    // SAFETY: `branch` came from the root, so it is metadata that holds `FANOUT` words.
    unsafe { &*(branch as *const AtomicUsize).add(address / LEAF_SPAN % FANOUT) }
}

#[inline(always)]
fn leaf(address: usize) -> Option<&'static Leaf> {
    // Acquire, twice, pairs with the Release in `prepare`.
    let branch = ROOT.get(address / BRANCH_SPAN)?.load(Acquire);
    if branch == 0 {
        return None;
    }
    // SAFETY: a branch holds zeroes and the addresses of leaves, which are metadata.
    unsafe { (leaf_slot(branch, address).load(Acquire) as *const Leaf).as_ref() }
}

/// The descriptor entered for the page of `address`.
#[inline(always)]
pub fn get(address: usize) -> Option<&'static Run> {
    leaf(address)?.runs[address / STEP % FANOUT].get()
}

/// Enters `run` for the page of `address`, which is prepared.
#[inline(always)]
pub fn set_one(address: usize, run: Option<&'static Run>) {
    leaf(address).inspect(|leaf| leaf.runs[address / STEP % FANOUT].set(run));
}

/// Enters `run` for each page of a prepared range.
#[inline]
pub fn set(range: Range<usize>, run: Option<&'static Run>) {
    if range.len() == STEP {
        return set_one(range.start, run);
    }
    let mut at = range.start;
    while at < range.end {
        let end = range.end.min((at | (LEAF_SPAN - 1)) + 1);
        if let Some(leaf) = leaf(at) {
            let entries = leaf.runs.iter().skip(at / STEP % FANOUT);
            entries.take((end - at) / STEP).for_each(|entry| entry.set(run));
        }
        at = end;
    }
}

zeroed_struct! {
    /// Spare nodes, so that `prepare` cannot fail after `mremap` has moved a block.
    pub struct Stock {
        nodes: [Plain<usize>; 512],
        len: Plain<usize>,
    }
}

impl Stock {
    /// Makes sure of enough nodes for `len` bytes anywhere.
    pub fn fill(&self, len: usize) -> Option<()> {
        while self.len.get() < len / LEAF_SPAN + 4 {
            self.nodes.get(self.len.get())?.set(meta::bytes(NODE_BYTES)?);
            self.len.add(1);
        }
        Some(())
    }

    fn take(&self) -> Option<usize> {
        let node = self.nodes.get(self.len.get().checked_sub(1)?)?.get();
        self.len.sub(1);
        Some(node)
    }
}

/// Builds the tree for a range. Takes no lock; only the holder of `stock` may pass it.
pub fn prepare(range: Range<usize>, stock: Option<&Stock>) -> Option<()> {
    let child = |slot: &AtomicUsize| {
        // Acquire pairs with the Release of the exchange below in another thread. A load would
        // fault a new page in twice: to read it, and then to write it.
        let (Ok(seen) | Err(seen)) = slot.compare_exchange(0, 0, Acquire, Acquire);
        if seen != 0 {
            return Some(seen);
        }
        let node = stock.and_then(Stock::take).or_else(|| meta::bytes(NODE_BYTES))?;
        // Release pairs with the Acquire in `leaf`. The loser's node stays untouched and unused.
        Some(slot.compare_exchange(0, node, AcqRel, Acquire).err().unwrap_or(node))
    };
    for index in range.start / LEAF_SPAN..range.end.div_ceil(LEAF_SPAN) {
        let address = index * LEAF_SPAN;
        child(leaf_slot(child(ROOT.get(address / BRANCH_SPAN)?)?, address))?;
    }
    Some(())
}

impl Plane {
    #[inline]
    fn word(self, address: usize) -> Option<&'static Plain<u64>> {
        Some(&leaf(address)?.planes[address / WORD_SPAN % (FANOUT / 64)][self as usize])
    }

    /// The start of each word's span that `range` touches, with the range's bits in that word.
    #[inline]
    fn words(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
        let end = if range.is_empty() { 0 } else { range.end.div_ceil(WORD_SPAN) };
        (range.start / WORD_SPAN..end).map(move |index| {
            let base = index * WORD_SPAN;
            let before = range.start.saturating_sub(base) / STEP;
            let after = (base + WORD_SPAN).saturating_sub(range.end) / STEP;
            (base, !0 << before & !0 >> after)
        })
    }

    pub fn get(self, address: usize) -> bool {
        self.word(address).is_some_and(|word| word.get() >> (address / STEP % 64) & 1 != 0)
    }

    pub fn fill(self, range: Range<usize>, value: bool) {
        for (base, mask) in Self::words(range) {
            if let Some(word) = self.word(base) {
                word.set(if value { word.get() | mask } else { word.get() & !mask });
            }
        }
    }

    /// The bytes of `range` whose bit is set.
    pub fn count(self, range: Range<usize>) -> usize {
        let ones = |(base, mask)| match self.word(base).map_or(0, Plain::get) & mask {
            0 => 0,
            u64::MAX => 64,
            bits => bits.count_ones() as usize,
        };
        Self::words(range).map(ones).sum::<usize>() * STEP
    }

    /// The first address in `range` whose bit is `value`.
    pub fn find(self, range: Range<usize>, value: bool) -> Option<usize> {
        Self::words(range).find_map(|(base, mask)| {
            let word = self.word(base).map_or(0, Plain::get);
            let bits = if value { word & mask } else { !word & mask };
            (bits != 0).then(|| base + bits.trailing_zeros() as usize * STEP)
        })
    }

    /// The longest stretches of `range` whose bits are `value`, in address order.
    pub fn stretches(
        self,
        mut range: Range<usize>,
        value: bool,
    ) -> impl Iterator<Item = Range<usize>> {
        core::iter::from_fn(move || {
            let start = self.find(range.clone(), value)?;
            range.start = self.find(start..range.end, !value).unwrap_or(range.end);
            Some(start..range.start)
        })
    }
}
