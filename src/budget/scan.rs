//! How the reclaimer asks a holder to shrink.

/// One pass of the reclaimer over one holder.
pub struct Scan {
    /// Numbers the pass, for `List::visit_front`.
    pub pass: u32,
    /// Give up all that is free, and not only what was unused at the last pass too.
    pub everything: bool,
    /// The holder's note of how far it has got; starts at 0.
    pub cursor: usize,
}

/// Does a small piece of a pass, such as one slab, and says whether there may be more. After the
/// kernel's `shrinker::scan_objects`. The caller is inside the allocator and holds no lock.
pub type Shrinker = fn(&mut Scan) -> bool;
