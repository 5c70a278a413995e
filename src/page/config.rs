//! The page allocator's settings: written once at start-up, before the first allocation.

use crate::os::plain::Plain;
use crate::os::sys;

/// The most NUMA nodes that get lists of their own.
pub const MAX_NODES: usize = 16;

/// When to ask for transparent huge pages.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum HugePages {
    /// For memory that is about to be filled, once the heap is large.
    Auto,
    Always,
    Never,
}

static HUGE_PAGES: Plain<u8> = Plain::zero();
static LEAN: Plain<bool> = Plain::zero();
static LIMIT: Plain<usize> = Plain::zero();
static EXTRA_NODES: Plain<usize> = Plain::zero();
static SIMULATED: Plain<bool> = Plain::zero();

pub fn set_huge_pages(mode: HugePages) {
    HUGE_PAGES.set(mode as u8);
}

pub(super) fn huge_pages() -> HugePages {
    match HUGE_PAGES.get() {
        0 if !LEAN.get() => HugePages::Auto,
        1 => HugePages::Always,
        _ => HugePages::Never,
    }
}

/// Puts footprint before speed: small stashes, no depots, and no huge pages unless they are
/// asked for.
pub fn set_lean(lean: bool) {
    LEAN.set(lean);
}

/// The most that one stash holds. Set by the `medium` pattern.
pub(super) fn stash_max() -> usize {
    if LEAN.get() { 128 << 10 } else { 4 << 20 }
}

/// Whether blocks may wait in a depot, which knows nothing of nodes.
pub(super) fn has_depots() -> bool {
    !LEAN.get() && nodes() == 1
}

pub fn set_limit(bytes: Option<usize>) {
    LIMIT.set(bytes.unwrap_or(0));
}

/// The most bytes that may be in use or resident.
pub fn limit() -> usize {
    LIMIT.get().wrapping_sub(1).saturating_add(1)
}

/// Sets the topology. In a simulated one, CPU `n` is on node `n % nodes` and no page is bound.
pub fn set_nodes(nodes: usize, simulated: bool) {
    EXTRA_NODES.set(nodes.clamp(1, MAX_NODES) - 1);
    SIMULATED.set(simulated);
}

#[inline]
pub fn nodes() -> usize {
    EXTRA_NODES.get() % MAX_NODES + 1
}

/// The node that runs this thread.
#[inline]
pub fn current_node() -> usize {
    #[cold]
    fn ask() -> usize {
        let (cpu, node) = sys::cpu_and_node();
        (if SIMULATED.get() { cpu } else { node }) % nodes()
    }
    if EXTRA_NODES.get() == 0 { 0 } else { ask() }
}

pub(super) fn place_on_node(range: core::ops::Range<usize>, node: usize) {
    if nodes() > 1 && !SIMULATED.get() {
        sys::prefer_node(range.start, range.len(), node);
    }
}
