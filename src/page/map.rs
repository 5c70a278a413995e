//! Address to descriptor in three loads, a few bits about every page, and the side table.
//!
//! A radix tree over 48-bit addresses in steps of 4 KiB, whatever the kernel's page size. Linux
//! maps nothing higher unless asked to, so a higher address is not ours. Entries are exact: a
//! divided run has one on every step, a block on its first, and a free run on its first and last.

use super::meta;
use super::run::Run;
use super::side;
use crate::os::discard::discard_within;
use crate::os::plain::{Link, Zeroed, zeroed_struct};
use crate::os::view::View;
use crate::os::{align_down, align_up, single_threaded, sys};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

/// The bytes that one entry covers.
pub const STEP: usize = 4096;
const FANOUT: usize = 1 << 13;
const LEAF_SPAN: usize = STEP * FANOUT;
const BRANCH_SPAN: usize = LEAF_SPAN * FANOUT;
const WORD_SPAN: usize = STEP * 64;
const ADDRESS_LIMIT: usize = 1 << 48;

/// A bit for each page. Whoever has a page writes its bits, but neighbours share a word. Accesses
/// are relaxed: the hand-over of the page orders them.
#[derive(Clone, Copy)]
pub enum Plane {
    /// The page allocator has it mapped.
    Owned,
    /// It may be resident and not zero. Frozen while the page is in use, but for a hardened slab's.
    Dirty,
    /// It is never unmapped; see [`keep_mapped`].
    Pinned,
    /// One of the kernel's mappings may start here.
    Border,
    /// It is free and dirty, and the kernel may take it.
    Lazy,
    /// It is free and counts as clean, but the kernel has refused to discard it.
    Refused,
    /// It starts a huge page that is whole, as far as we know. Any thread may clear this.
    Huge,
    /// It is free, and has been in use and then purged. Only the hardened backend notes this.
    Purged,
}

zeroed_struct! {
    struct Leaf {
        planes: [[AtomicU64; 4]; FANOUT / 64],
        runs: [Link<Run>; FANOUT],
        // The address of its `side::Part`, once it needs one.
        side: AtomicUsize,
        // The other planes, which most processes never touch.
        rare_planes: [[AtomicU64; 4]; FANOUT / 64],
    }
}

impl Leaf {
    #[inline]
    fn side(&self) -> Option<&'static side::Part> {
        // SAFETY: it is zero or the address of a part, which is metadata. Acquire pairs with the
        // Release in `prepare_side_table`.
        unsafe { (self.side.load(Acquire) as *const side::Part).as_ref() }
    }
}

const _: () = assert!(side::PART_SPAN == LEAF_SPAN);

/// A branch is `FANOUT` addresses of leaves.
const BRANCH_BYTES: usize = FANOUT * size_of::<usize>();

pub static ROOT: [AtomicUsize; ADDRESS_LIMIT / BRANCH_SPAN] = Zeroed::ZERO;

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

/// The side table's entry for `address`, if the table has been built there.
#[inline(always)]
pub fn side_entry(address: usize) -> Option<&'static side::Entry> {
    #[cold]
    fn through_map(address: usize) -> Option<&'static side::Entry> {
        Some(leaf(address)?.side()?.entry(address))
    }
    side::through_root(address).or_else(|| through_map(address))
}

/// Builds the side table for `range`, which is prepared. Takes no lock.
#[cold]
pub fn prepare_side_table(range: Range<usize>) -> Option<()> {
    for (leaf, part) in leaves(range).filter(|(leaf, _)| leaf.side().is_none()) {
        let new = meta::pages(size_of::<side::Part>())?;
        // Release pairs with the Acquire in `Leaf::side`. The loser's stays untouched and unused.
        _ = leaf.side.compare_exchange(0, new, AcqRel, Acquire);
        leaf.side()?.add_to_root(align_down(part.start, LEAF_SPAN));
    }
    Some(())
}

/// Returns the pages of the map and of the side table that cover nothing but `range`.
///
/// # Safety
/// The range is the caller's alone, and has no entry in either.
pub unsafe fn discard_entries(range: Range<usize>) {
    for (leaf, part) in leaves(range) {
        let first = &leaf.runs[part.start / STEP % FANOUT] as *const Link<Run> as usize;
        // SAFETY: the entries are zero, as they will be afterwards.
        unsafe { discard_within(first..first + part.len() / STEP * size_of::<Link<Run>>()) };
        if let Some(side) = leaf.side() {
            // SAFETY: the caller's promise.
            unsafe { side.discard(part) };
        }
    }
}

/// The leaves that `range` has, each with its part of the range.
#[inline]
fn leaves(range: Range<usize>) -> impl DoubleEndedIterator<Item = (&'static Leaf, Range<usize>)> {
    (range.start / LEAF_SPAN..range.end.div_ceil(LEAF_SPAN)).filter_map(move |index| {
        let part = range.start.max(index * LEAF_SPAN)..range.end.min((index + 1) * LEAF_SPAN);
        Some((leaf(part.start)?, part))
    })
}

/// Whether `address` is in the page allocator's memory, be it in use or free.
pub fn owns(address: usize) -> bool {
    Plane::Owned.get(address)
}

/// Keeps the addresses of `range`, which the caller holds, readable for good. Its pages can still
/// be reused and purged.
#[cold]
pub fn keep_mapped(range: Range<usize>) {
    Plane::Pinned.fill(range, true);
}

/// Calls `visit` with all the page allocator's memory, in stretches. `root` is the address of
/// `ROOT`.
pub fn for_each_owned(view: &dyn View, root: usize, visit: &mut dyn FnMut(Range<usize>)) {
    // Acquire pairs with the Release in `prepare`.
    let children = |node: usize, len: usize| {
        let slots = view.slice::<AtomicUsize>(node, len).unwrap_or_default();
        slots.iter().map(|slot| slot.load(Acquire)).enumerate().filter(|&(_, child)| child != 0)
    };
    let mut stretch = 0..0;
    for (high, branch) in children(root, ROOT.len()) {
        for (low, leaf) in children(branch, FANOUT) {
            let planes = view.slice::<[AtomicU64; 4]>(leaf, FANOUT / 64).unwrap_or_default();
            for (index, words) in planes.iter().enumerate() {
                let (base, bits) = (
                    high * BRANCH_SPAN + low * LEAF_SPAN + index * WORD_SPAN,
                    words[Plane::Owned as usize].load(Relaxed),
                );
                for page in (0..64)
                    .take_while(|_| bits != 0)
                    .filter(|bit| bits >> bit & 1 != 0)
                    .map(|bit| base + bit * STEP)
                {
                    if page != stretch.end {
                        visit(core::mem::replace(&mut stretch, page..page));
                    }
                    stretch.end += STEP;
                }
            }
        }
    }
    visit(stretch);
}

/// Enters `run` for the page of `address`, which is prepared.
#[inline(always)]
pub fn set_one(address: usize, run: Option<&'static Run>) {
    if let Some(leaf) = leaf(address) {
        leaf.runs[address / STEP % FANOUT].set(run);
    }
}

/// Enters `run` for each page of a prepared range.
#[inline]
pub fn set(range: Range<usize>, run: Option<&'static Run>) {
    if range.len() == STEP {
        return set_one(range.start, run);
    }
    for (leaf, part) in leaves(range) {
        let entries = leaf.runs.iter().skip(part.start / STEP % FANOUT);
        entries.take(part.len() / STEP).for_each(|entry| entry.set(run));
    }
}

/// Untouched memory for nodes, so that `prepare` cannot fail after `mremap` has moved a block.
pub struct SpareNodes(Range<usize>);

/// What is left of the last ones: its address, over its length in pages. Relaxed: it is untouched.
static LEFT_OVER: AtomicUsize = AtomicUsize::new(0);

impl SpareNodes {
    /// Enough nodes for `len` bytes anywhere.
    pub fn new(len: usize) -> Option<SpareNodes> {
        let bytes = (len / LEAF_SPAN + len / BRANCH_SPAN + 4) * SpareNodes::node_bytes();
        let spare = LEFT_OVER.swap(0, Relaxed);
        let start = spare / STEP * STEP;
        if spare % STEP * STEP >= bytes {
            return Some(SpareNodes(start..start + spare % STEP * STEP));
        }
        SpareNodes::unmap(start..start + spare % STEP * STEP);
        let bytes = bytes + 4 * SpareNodes::node_bytes();
        sys::map(0, bytes).map(|start| SpareNodes(start..start + bytes))
    }

    fn node_bytes() -> usize {
        align_up(size_of::<Leaf>(), sys::page_size())
    }

    fn take(&mut self) -> usize {
        meta::adopt(SpareNodes::node_bytes());
        self.0.start += SpareNodes::node_bytes();
        self.0.start - SpareNodes::node_bytes()
    }

    fn unmap(unused: Range<usize>) {
        if !unused.is_empty() {
            // SAFETY: no node is in it.
            unsafe { sys::unmap(unused.start, unused.len()) };
        }
    }
}

impl Drop for SpareNodes {
    fn drop(&mut self) {
        let (start, pages) = (self.0.start, self.0.len() / STEP);
        if pages > 512 || LEFT_OVER.compare_exchange(0, start + pages, Relaxed, Relaxed).is_err() {
            SpareNodes::unmap(self.0.clone());
        }
    }
}

/// Builds the tree for a range, from `spare` if there are any. Takes no lock.
pub fn prepare(range: Range<usize>, mut spare: Option<&mut SpareNodes>) -> Option<()> {
    let mut child = |slot: &AtomicUsize, bytes: usize| {
        // Acquire pairs with the Release of the exchange below in another thread. A load would
        // fault a new page in twice: to read it, and then to write it.
        let (Ok(seen) | Err(seen)) = slot.compare_exchange(0, 0, Acquire, Acquire);
        if seen != 0 {
            return Some(seen);
        }
        let node = spare.as_deref_mut().map(SpareNodes::take).or_else(|| meta::pages(bytes))?;
        // Release pairs with the Acquire in `leaf`. The loser's node stays untouched and unused.
        Some(slot.compare_exchange(0, node, AcqRel, Acquire).err().unwrap_or(node))
    };
    for index in range.start / LEAF_SPAN..range.end.div_ceil(LEAF_SPAN) {
        let address = index * LEAF_SPAN;
        let branch = child(ROOT.get(address / BRANCH_SPAN)?, BRANCH_BYTES)?;
        child(leaf_slot(branch, address), size_of::<Leaf>())?;
    }
    Some(())
}

impl Plane {
    #[inline]
    fn word_in(self, leaf: &Leaf, address: usize) -> &AtomicU64 {
        let index = address / WORD_SPAN % (FANOUT / 64);
        leaf.planes[index].get(self as usize).unwrap_or(&leaf.rare_planes[index][self as usize % 4])
    }

    #[inline]
    fn word(self, address: usize) -> Option<&'static AtomicU64> {
        Some(self.word_in(leaf(address)?, address))
    }

    #[inline]
    fn bits(self, address: usize) -> u64 {
        self.word(address).map_or(0, |word| word.load(Relaxed))
    }

    /// The start of each word's span that `range` touches, with the range's bits in that word.
    #[inline]
    fn words(range: Range<usize>) -> impl DoubleEndedIterator<Item = (usize, u64)> {
        let end = if range.is_empty() { 0 } else { range.end.div_ceil(WORD_SPAN) };
        (range.start / WORD_SPAN..end).map(move |index| {
            let base = index * WORD_SPAN;
            let before = range.start.saturating_sub(base) / STEP;
            let after = (base + WORD_SPAN).saturating_sub(range.end) / STEP;
            (base, !0 << before & !0 >> after)
        })
    }

    #[inline]
    pub fn get(self, address: usize) -> bool {
        self.bits(address) >> (address / STEP % 64) & 1 != 0
    }

    pub fn fill(self, range: Range<usize>, value: bool) {
        for (base, mask) in Self::words(range) {
            let Some(word) = self.word(base) else { continue };
            let bits = word.load(Relaxed);
            let changed = mask & if value { !bits } else { bits };
            if changed == 0 {
                continue;
            }
            if mask == u64::MAX || single_threaded() {
                word.store(bits ^ changed, Relaxed);
            } else if value {
                word.fetch_or(changed, Relaxed);
            } else {
                word.fetch_and(!changed, Relaxed);
            }
        }
    }

    /// The bytes of `range` whose bit is set.
    pub fn count(self, range: Range<usize>) -> usize {
        let ones = |(base, mask)| match self.bits(base) & mask {
            0 => 0,
            u64::MAX => 64,
            bits => bits.count_ones() as usize,
        };
        Self::words(range).map(ones).sum::<usize>() * STEP
    }

    /// The first address in `range` whose bit is `value`.
    pub fn find(self, range: Range<usize>, value: bool) -> Option<usize> {
        Self::words(range).find_map(|(base, mask)| {
            let word = self.bits(base);
            let bits = if value { word & mask } else { !word & mask };
            (bits != 0).then(|| base + bits.trailing_zeros() as usize * STEP)
        })
    }

    /// The end of the last page in `range` whose bit is set here, and clear in `except`.
    pub fn last_end(self, range: Range<usize>, except: Option<Plane>) -> Option<usize> {
        leaves(range).rev().find_map(|(leaf, part)| {
            Self::words(part).rev().find_map(|(base, mask)| {
                let bits = |plane: Plane| plane.word_in(leaf, base).load(Relaxed);
                let last = (bits(self) & !except.map_or(0, bits) & mask).checked_ilog2()?;
                Some(base + (last as usize + 1) * STEP)
            })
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
