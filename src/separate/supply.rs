//! The memory of a heap for which the program supplies it.
//!
//! It comes in *extents* of four lengths for each doubling. One that the supplier does not take back
//! is kept for the next run of its length. Nothing here takes a lock, or calls the supplier under one.

use super::record::Heap;
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::os::{align_up, sys::page_size};
use crate::page::{Kind, Run, direct, meta};
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

/// Where a heap's memory comes from. The functions may allocate.
pub struct Supplier {
    /// An extent of this length and alignment, and whether it is all zeroes.
    pub take: fn(&Heap, usize, usize) -> Option<(usize, bool)>,
    /// Offers an extent back; false if the heap is to keep it.
    pub give_back: fn(&Heap, Range<usize>) -> bool,
    /// Gives an extent back for good.
    pub end: fn(&Heap, Range<usize>),
}

zeroed_struct! {
    struct Kept {
        link: AtomicU64,
        start: Plain<usize>,
    }
}

impl Node for Kept {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

const CLASSES: usize = 4 * usize::BITS as usize;

zeroed_struct! {
    struct Supply {
        supplier: Link<Supplier>,
        context: Plain<usize>,
        kept: [Stack<Kept>; CLASSES],
    }
}

static SPARE: Stack<Kept> = Zeroed::ZERO;

/// The class of the extent for a run of `len` bytes, which are whole pages.
fn class_for(len: usize) -> usize {
    let doubling = (len - 1).ilog2() as usize - 2;
    4 * doubling + ((len - 1) >> doubling) - 4
}

fn extent_at(start: usize, class: usize) -> Range<usize> {
    start..start + align_up((class % 4 + 5) << (class / 4), page_size())
}

impl Supply {
    fn keep(&self, start: usize, class: usize) {
        // Without a record the extent is lost, as it would be by a failed `munmap`.
        if let Some(kept) = SPARE.pop().or_else(meta::new) {
            kept.start.set(start);
            self.kept[class].push(kept);
        }
    }

    fn reuse(&self, class: usize) -> Option<usize> {
        let kept = self.kept[class].pop()?;
        let start = kept.start.get();
        SPARE.push(kept);
        Some(start)
    }
}

impl Heap {
    /// Has `supplier` give the memory of new runs. `context` is for its own use. False if there is no
    /// memory to note that in.
    pub fn set_supplier(&self, supplier: &'static Supplier, context: usize) -> bool {
        let Some(supply) = self.supply().or_else(meta::new) else { return false };
        supply.context.set(context);
        supply.supplier.set(Some(supplier));
        // Release pairs with the Acquire in `supply`.
        self.supply.store(supply as *const Supply as usize, Release);
        true
    }

    fn supply(&self) -> Option<&'static Supply> {
        // SAFETY: it is zero or metadata. Acquire pairs with the Release in `set_supplier`.
        unsafe { (self.supply.load(Acquire) as *const Supply).as_ref() }
    }

    fn supplied(&self) -> Option<(&'static Supply, &'static Supplier)> {
        let supply = self.supply()?;
        Some((supply, supply.supplier.get()?))
    }

    /// What was given with its supplier, if it has one.
    #[inline]
    pub fn supplier_context(&self) -> Option<usize> {
        self.supplied().map(|(supply, _)| supply.context.get())
    }

    /// A run of its supplier's memory. `len` and `align` are at most `MAX_REQUEST`.
    #[cold]
    pub(super) fn supplied_run(
        &self,
        len: usize,
        align: usize,
        kind: Kind,
        zero: bool,
    ) -> Option<&'static Run> {
        let (supply, supplier) = self.supplied()?;
        let (len, align) = (align_up(len.max(1), page_size()), align.max(page_size()));
        let class = class_for(len);
        let (start, is_zero) = match supply.reuse(class) {
            Some(start) if start.is_multiple_of(align) => (start, false),
            unsuited => {
                unsuited.into_iter().for_each(|start| supply.keep(start, class));
                (supplier.take)(self, extent_at(0, class).len(), align)?
            }
        };
        let Some(run) = direct::adopt(start..start + len, align, kind) else {
            self.give_back(start, len);
            return None;
        };
        if zero && !is_zero {
            // SAFETY: the extent is the heap's, and unused.
            unsafe { (start as *mut u8).write_bytes(0, len) };
        }
        Some(run)
    }

    /// Gives up the extent of what was a supplied run.
    #[cold]
    pub(super) fn give_back(&self, start: usize, len: usize) {
        if let Some((supply, supplier)) = self.supplied()
            && !(supplier.give_back)(self, extent_at(start, class_for(len)))
        {
            supply.keep(start, class_for(len));
        }
    }

    /// Gives back all that it has kept, and forgets its supplier. It has no runs.
    pub fn end_supply(&self) {
        let Some((supply, supplier)) = self.supplied() else { return };
        for class in 0..CLASSES {
            while let Some(start) = supply.reuse(class) {
                (supplier.end)(self, extent_at(start, class));
            }
        }
        supply.supplier.set(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extent_holds_its_run_with_a_quarter_to_spare_at_most() {
        for len in (1..5000).chain([1 << 30]).map(|pages| pages * page_size()) {
            let extent = extent_at(0, class_for(len)).len();
            assert!((len..=len + len / 4).contains(&extent), "{len}: {extent}");
        }
    }
}
