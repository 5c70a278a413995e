//! How the reclaimer asks a holder to shrink.

use crate::page::{self, Run};
use core::cell::Cell;

/// What a scan does with a run that is in a huge page.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum InHugePage {
    #[default]
    Split,
    /// Leaves it as it is.
    Spare,
    /// Leaves it to the next pass, and ends the slice, which has no time for a split.
    Stop,
}

/// One pass of the reclaimer over one holder.
#[derive(Default)]
pub struct Scan {
    /// Numbers the pass, for `List::visit_front`.
    pub pass: u32,
    /// Give up all that is free, and not only what was unused at the last pass too.
    pub everything: bool,
    pub in_huge_page: InHugePage,
    /// Whether [`InHugePage::Stop`] has come about.
    pub has_stopped: Cell<bool>,
    /// The holder's note of how far it has got; starts at 0.
    pub cursor: usize,
}

impl Scan {
    /// Whether the free pages inside `run` are to stay.
    pub fn spares(&self, run: &Run) -> bool {
        let is_spared =
            self.in_huge_page != InHugePage::Split && page::is_in_huge_page(run.start());
        if is_spared && self.in_huge_page == InHugePage::Stop {
            self.has_stopped.set(true);
        }
        is_spared
    }
}

/// Does a small piece of a pass, such as one slab, and says whether there may be more. After the
/// kernel's `shrinker::scan_objects`. The caller is inside the allocator and holds no lock.
pub type Shrinker = fn(&mut Scan) -> bool;
