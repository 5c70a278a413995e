//! How the reclaimer asks a holder to shrink.

use crate::page::{self, Run};
use core::cell::Cell;

/// One pass of the reclaimer over one holder.
#[derive(Default)]
pub struct Scan {
    /// Numbers the pass, for `List::visit_front`.
    pub pass: u32,
    /// Give up all that is free, and not only what was unused at the last pass too.
    pub everything: bool,
    /// Leave the runs that are in huge pages as they are.
    pub spares_huge_pages: bool,
    /// Whether it has left one for that reason.
    pub has_spared: Cell<bool>,
    /// The holder's note of how far it has got; starts at 0.
    pub cursor: usize,
}

impl Scan {
    /// Whether the free pages inside `run` are to stay.
    pub fn spares(&self, run: &Run) -> bool {
        let is_spared = self.spares_huge_pages && page::is_in_huge_page(run.start());
        self.has_spared.set(self.has_spared.get() || is_spared);
        is_spared
    }
}

/// Does a small piece of a pass, such as one slab, and says whether there may be more. After the
/// kernel's `shrinker::scan_objects`. The caller is inside the allocator and holds no lock.
pub type Shrinker = fn(&mut Scan) -> bool;
