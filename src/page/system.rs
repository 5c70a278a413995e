//! The arena's dealings with the kernel: mapping regions, returning pages and moving blocks.

use super::arena::{Arena, COLD, Free, Place, WARM};
use super::huge::{self, HUGE};
use super::map::{self, Plane, STEP};
use super::{HugePages, Kind, Run, config};
use crate::os::sys::{self, Advice};
use crate::os::{align_down, align_up};
use core::ops::Range;

/// Regions grow with the heap, between these sizes, so address space stays in proportion to use.
const MIN_REGION: usize = 1 << 20;
const MAX_REGION: usize = 64 << 20;
/// Purged stretches of this size are unmapped too.
const UNMAP_FROM: usize = 8 << 20;
/// Beyond this many of either kind, we stop making more kernel mappings.
const MAX_MAPPINGS: usize = 1000;

impl Arena {
    fn owned_neighbours(range: &Range<usize>) -> usize {
        usize::from(Plane::Owned.get(range.start - STEP)) + usize::from(Plane::Owned.get(range.end))
    }

    fn own(&self, range: Range<usize>) {
        self.islands.add(1);
        self.islands.sub(Self::owned_neighbours(&range));
        self.mapped.add(range.len());
        Plane::Owned.fill(range, true);
    }

    fn disown(&self, range: Range<usize>) {
        self.islands.add(Self::owned_neighbours(&range));
        self.islands.sub(1);
        self.mapped.sub(range.len());
        for plane in [Plane::Owned, Plane::Dirty, Plane::Slabbed] {
            plane.fill(range.clone(), false);
        }
    }

    /// Maps a region with room for `len` bytes at `align`, and returns the place.
    pub fn grow(&self, node: usize, len: usize, align: usize) -> Option<Place> {
        let need = len.checked_add(align - sys::page_size())?;
        let usual = (self.mapped.get() / 4).clamp(MIN_REGION, MAX_REGION);
        let usual = align_up(usual, if usual > HUGE { HUGE } else { MIN_REGION });
        // The kernel maps downwards. Asking for the addresses below the last region, with an
        // aligned start, joins the regions into one mapping and wastes nothing on alignment.
        let try_map = |size: usize, align: usize| {
            let hint = align_down(self.frontier.get().saturating_sub(size), align);
            let size = if hint == 0 { size } else { self.frontier.get() - hint };
            sys::map(hint, size).map(|start| start..start + size)
        };
        let roomy = || try_map(usual, if usual >= HUGE { HUGE } else { 64 << 10 });
        let range =
            (need <= usual).then(roomy).flatten().or_else(|| try_map(need, sys::page_size()))?;
        if map::prepare(range.clone(), Some(&self.stock)).is_none() {
            // SAFETY: just mapped, and not yet known to anyone.
            unsafe { sys::unmap(range.start, range.len()) };
            return None;
        }
        self.frontier.set(range.start);
        match config::huge_pages() {
            HugePages::Always => _ = sys::advise(range.start, range.len(), Advice::Huge),
            // One large block gets what the system gives any mapping, as under glibc.
            HugePages::Auto if need > usual || range.len() < HUGE => {}
            _ => _ = sys::advise(range.start, range.len(), Advice::NoHuge),
        }
        config::place_on_node(range.clone(), node);
        self.own(range.clone());
        // The region may merge with free runs on either side; its place is inside the result.
        let below = self.free_run_at(range.start - STEP, node).map(Run::start);
        self.give(range.clone(), node, false);
        let run = self.free_run_at(below.unwrap_or(range.start), node)?;
        Some((run, align_up(run.start(), align)))
    }

    /// Makes one huge page resident and free, for the next slabs and spans to fill.
    ///
    /// The advice is withdrawn at once. Left in place, it would let the kernel fill in again what
    /// we purge later.
    pub fn add_huge_page(&self, node: usize, wanted: usize) -> Option<Place> {
        if huge::is_paused(wanted) {
            return None;
        }
        let (run, start) = self.find(node, WARM, HUGE, HUGE).or_else(|| {
            self.find(node, COLD, HUGE, HUGE).or_else(|| self.grow(node, HUGE, HUGE))
        })?;
        if !sys::advise(start, HUGE, Advice::Huge) {
            return None;
        }
        // SAFETY: the pages are free.
        unsafe { huge::populate(start) };
        sys::advise(start, HUGE, Advice::NoHuge);
        let whole = run.start();
        self.carve(run, start..start + HUGE);
        self.give(start..start + HUGE, node, true);
        Some((self.free_run_at(whole, node)?, start))
    }

    /// Returns dirty pages, from the largest runs first, until `keep` bytes are left.
    /// Says how many bytes went.
    pub fn purge(&self, keep: usize) -> usize {
        let before = self.dirty.get();
        for heats in &self.free[..config::nodes()] {
            let warm = &heats[WARM];
            let mut refused = 0;
            while self.dirty.get() > keep && refused < 4 {
                let Some(run) = warm.occupied.last().and_then(|bin| warm.list(bin).back()) else {
                    break;
                };
                refused += usize::from(!self.purge_run(run, self.dirty.get() - keep));
            }
        }
        self.returned.add(before - self.dirty.get());
        before - self.dirty.get()
    }

    /// Returns about `excess` bytes from the top of a warm run, since runs are used from below.
    fn purge_run(&self, run: &'static Run, excess: usize) -> bool {
        let free = run.payload::<Free>();
        let mut spare = align_down(free.dirty.get().saturating_sub(excess), sys::page_size());
        let mut part = run.end()..run.end();
        for stretch in Plane::Dirty.stretches(free.first_dirty.get()..run.end(), true) {
            if spare < stretch.len() {
                part = part.start.min(stretch.start + spare)..stretch.end;
            }
            spare = spare.saturating_sub(stretch.len());
        }
        let part = Self::in_huge_pages(run, &part).unwrap_or(part);
        let (node, whole) = (run.node(), run.start());
        // Taking `part` out needs one descriptor, and putting it back gets that one back.
        // SAFETY: the pages are free.
        if !self.has_spare_descriptor() || !unsafe { sys::discard(part.start, part.len()) } {
            // Locked pages cannot be discarded, but they can be unmapped.
            return self.unmap_run(run, part, false, MIN_REGION);
        }
        self.carve(run, part.clone());
        self.give(part.clone(), node, false);
        if let Some(run) = self.free_run_at(whole, node).filter(|run| run.len() >= UNMAP_FROM) {
            let wholly_cold = run.payload::<Free>().dirty.get() == 0;
            let part = if wholly_cold { run.start()..run.end() } else { part };
            if Plane::Dirty.count(part.clone()) == 0 {
                self.unmap_run(run, part, false, UNMAP_FROM);
            }
        }
        true
    }

    /// A stretch of about as many dirty pages as `part` has, just below it, in whole huge pages.
    /// The kernel frees a huge page at once, but a piece of one only when it is short of memory.
    fn in_huge_pages(run: &Run, part: &Range<usize>) -> Option<Range<usize>> {
        let end = align_down(part.end, HUGE);
        let start = align_down(end.saturating_sub(part.len()), HUGE);
        let whole = start.max(align_up(run.start(), HUGE))..end;
        (part.len() >= HUGE && Plane::Dirty.count(whole.clone()) >= HUGE).then_some(whole)
    }

    fn has_spare_descriptor(&self) -> bool {
        self.stock_descriptors().is_some() || self.spares() > 0
    }

    /// Unmaps the first stretch of `at_least` bytes in `part` of a free run; false if none went.
    ///
    /// Former slabs are spared unless `at_limit`: a `malloc` that a signal interrupted may still
    /// read one link from a slab that its handler has since emptied and released.
    fn unmap_run(
        &self,
        run: &'static Run,
        part: Range<usize>,
        at_limit: bool,
        at_least: usize,
    ) -> bool {
        let mut unslabbed = Plane::Slabbed.stretches(part.clone(), false);
        let part = if at_limit { Some(part) } else { unslabbed.find(|s| s.len() >= at_least) };
        let Some(part) = part else { return false };
        let splits = Self::owned_neighbours(&part) == 2;
        let allowed = if at_limit { 16 * MAX_MAPPINGS } else { MAX_MAPPINGS };
        let needs_descriptor = part.len() < run.len();
        if splits && self.islands.get() >= allowed
            || needs_descriptor && !self.has_spare_descriptor()
        {
            return false;
        }
        let node = run.node();
        // Disowned first: once it is unmapped, libc may hand out the same addresses.
        self.carve(run, part.clone());
        self.disown(part.clone());
        // SAFETY: the pages are free.
        let done = unsafe { sys::unmap(part.start, part.len()) };
        if !done {
            self.own(part.clone());
            Plane::Slabbed.fill(part.clone(), at_limit);
            self.give(part, node, true);
        }
        done
    }

    /// Unmaps all free runs, for a process that has run out of address space.
    pub fn unmap_free(&self) {
        for bins in self.free[..config::nodes()].iter().flatten() {
            while let Some(run) = bins.occupied.last().and_then(|bin| bins.list(bin).back()) {
                let dirty = run.payload::<Free>().dirty.get();
                if !self.unmap_run(run, run.start()..run.end(), true, 0) {
                    break;
                }
                self.returned.add(dirty);
            }
        }
    }

    /// Grows a block to `len` by moving its pages, with free room behind it for more growth.
    pub fn remap(&self, run: &'static Run, len: usize) -> Option<()> {
        let crowded = self.islands.get().max(self.remapped.get()) >= MAX_MAPPINGS;
        if crowded && !run.remapped.get() {
            return None;
        }
        let old = run.start()..run.end();
        let roomy = len + align_down(len.min(1 << 30), sys::page_size());
        self.stock.fill(roomy)?;
        let slabbed = Plane::Slabbed.find(old.clone(), true).is_some();
        map::set(old.start..old.start + STEP, None);
        self.disown(old.clone());
        // SAFETY: the caller holds the block, and learns its new address from the descriptor.
        let attempt =
            |size| unsafe { sys::remap(old.start, old.len(), size) }.map(|at| at..at + size);
        let moved = if slabbed { None } else { attempt(roomy).or_else(|| attempt(len)) };
        let new = moved.clone().unwrap_or(old.clone());
        map::prepare(new.clone(), Some(&self.stock)).expect("nodes were stocked");
        self.own(new.clone());
        map::set(new.start..new.start + STEP, Some(run));
        if moved.is_none() {
            Plane::Slabbed.fill(old, slabbed);
            return None;
        }
        run.describe(new.start, len, Kind::Block, run.node());
        self.remapped.add(usize::from(!run.remapped.get()));
        run.remapped.set(true);
        self.give(new.start + len..new.end, run.node(), false);
        Some(())
    }
}
