//! Mapping and unmapping address space, and keeping count of the kernel's mappings. No lock is
//! held.

use super::map::{self, Plane, STEP};
use super::{erased, huge, meta, numa};
use crate::os::plain::Plain;
use crate::os::sys::{self, Advice};
use crate::os::{align_down, align_up};
use crate::settings::HugePages;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Regions grow with the heap, between these sizes, so address space stays in proportion to use.
pub const MIN_REGION: usize = 1 << 20;
const MAX_REGION: usize = 128 << 20;

/// The bits set in the `Border` plane, which bound our share of the kernel's 65,000 mappings.
/// Relaxed: it guards no data.
static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// Whether there is room for another mapping that could be done without. Running out of address
/// space is a better reason for one than tidiness or speed.
pub fn may_split(at_limit: bool) -> bool {
    MAPPINGS.load(Relaxed) < if at_limit { 3500 } else { 2000 }
}

fn add_border(address: usize) {
    if !Plane::Border.get(address) {
        Plane::Border.fill(address..address + STEP, true);
        MAPPINGS.fetch_add(1, Relaxed);
    }
}

/// Whether `range`, which is owned, reaches from one edge of a mapping to another. Unmapping it
/// then splits none.
pub fn is_whole_mapping(range: Range<usize>) -> bool {
    Plane::Border.get(range.start) && (Plane::Border.get(range.end) || !Plane::Owned.get(range.end))
}

/// Notes a new mapping, whose part of the map is prepared.
pub fn own(range: Range<usize>) {
    add_border(range.start);
    Plane::Owned.fill(range, true);
}

/// Forgets pages before they are unmapped: afterwards, libc may hand out the same addresses. The
/// caller holds the lock of their arena, so that the page after them stays as it is.
pub fn disown(range: Range<usize>) {
    if Plane::Owned.get(range.end) {
        add_border(range.end);
    }
    MAPPINGS.fetch_sub(Plane::Border.count(range.clone()) / STEP, Relaxed);
    huge::note_broken(range.clone());
    erased::forget_purges(range.clone());
    for plane in [Plane::Owned, Plane::Dirty, Plane::Border] {
        plane.fill(range.clone(), false);
    }
}

static IS_KEEPING: Plain<bool> = Plain::zero();

/// Says whether the program wants every page to stay. It may be about to lock them, and then
/// expects no page fault as long as the heap does not grow.
pub fn keep_pages(is_keeping: bool) {
    if is_keeping != IS_KEEPING.get() {
        IS_KEEPING.set(is_keeping);
        meta::release_set_aside();
        provide_metadata(super::arenas::usage().mapped + 16 * MIN_REGION);
    }
}

pub fn is_keeping_pages() -> bool {
    IS_KEEPING.get()
}

/// If every page is to stay, maps what `len` bytes of heap may need for a descriptor on each page,
/// the side table and threads' tables.
pub fn provide_metadata(len: usize) {
    if is_keeping_pages() {
        meta::set_aside(len / 16);
    }
}

/// What an arena wants of its next region.
pub struct Wanted {
    pub bytes: usize,
    /// What the arena has so far, and where its next region should end; 0 for anywhere.
    pub mapped: usize,
    pub frontier: usize,
    pub node: usize,
    pub for_large: bool,
}

/// Maps and owns a region.
pub fn grow(Wanted { bytes, mapped, frontier, node, for_large }: Wanted) -> Option<Range<usize>> {
    // Free runs for large blocks end with their region, so those regions grow faster.
    let usual = if for_large { mapped + 2 * MIN_REGION } else { mapped / 4 };
    let usual = usual.clamp(MIN_REGION, MAX_REGION);
    let usual = align_up(usual, if usual > huge::HUGE { huge::HUGE } else { MIN_REGION });
    // The kernel maps downwards. Asking for the addresses below the last region, with an aligned
    // start, joins the regions into one mapping and wastes nothing on alignment.
    let try_map = |size: usize, align: usize| {
        let hint = align_down(frontier.saturating_sub(size), align);
        let size = if hint == 0 { size } else { frontier - hint };
        let range = sys::map(hint, size).map(|start| start..start + size)?;
        if map::prepare(range.clone(), None).is_none() {
            // SAFETY: just mapped, and not yet known to anyone.
            unsafe { sys::unmap(range.start, range.len()) };
            return None;
        }
        Some(range)
    };
    let roomy = || try_map(usual, if usual >= huge::HUGE { huge::HUGE } else { 64 << 10 });
    let range =
        (bytes <= usual).then(roomy).flatten().or_else(|| try_map(bytes, sys::page_size()))?;
    match huge::mode() {
        HugePages::Always => _ = sys::advise(range.start, range.len(), Advice::Huge),
        // A large block gets what the system gives any mapping, as under glibc.
        HugePages::Auto if for_large => {}
        _ => _ = sys::advise(range.start, range.len(), Advice::NoHuge),
    }
    numa::bind(range.clone(), node);
    provide_metadata(range.len());
    own(range.clone());
    Some(range)
}
