//! A snapshot of the counters of every layer. It is exact if no call is under way.

use crate::heap::{self, Served, Thread, Tier};
use crate::os::plain::Zeroed;
use crate::page::{self, Class, meta};
use crate::slub::{self, SLAB_BYTES, Tally, Totals};
use crate::{slab, slob};

/// How much memory the allocator has, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// In live blocks, at the sizes that they were rounded to.
    pub allocated: usize,
    /// Handed out by the page allocator, or free and not yet returned to the system. Pages that
    /// were never written count too, so the kernel may see less.
    pub resident: usize,
    /// Address space, without that of metadata.
    pub mapped: usize,
    /// Returned to the system so far.
    pub returned: usize,
}

/// What one tier has served.
#[derive(Clone, Copy, Default)]
pub struct TierRow {
    pub allocs: usize,
    pub frees: usize,
    pub bytes: usize,
}

/// A line of slabinfo.
#[derive(Clone, Copy)]
pub struct CacheRow {
    pub algorithm: &'static str,
    pub size: usize,
    pub allocs: usize,
    pub frees: usize,
    pub slabs: usize,
    pub per_slab: usize,
    pub slab_bytes: usize,
}

impl CacheRow {
    pub fn of_slab(
        algorithm: &'static str,
        size: usize,
        calls: (usize, usize),
        usage: slab::Usage,
    ) -> CacheRow {
        let slab::Usage { slabs, per_slab, slab_bytes } = usage;
        CacheRow { algorithm, size, allocs: calls.0, frees: calls.1, slabs, per_slab, slab_bytes }
    }

    pub fn active(&self) -> usize {
        self.allocs.saturating_sub(self.frees)
    }
}

pub struct Snapshot {
    pub tally: Tally,
    pub tiers: [(&'static str, TierRow); 6],
    pub pages: page::Usage,
    pub slob: slob::Usage,
    pub stashed: usize,
    pub metadata: usize,
}

fn row(served: &Served) -> TierRow {
    TierRow { allocs: served.allocs.get(), frees: served.frees.get(), bytes: served.bytes.get() }
}

fn sum(rows: impl Iterator<Item = TierRow>) -> TierRow {
    let sum = rows.fold(TierRow::default(), |sum, row| TierRow {
        allocs: sum.allocs + row.allocs,
        frees: sum.frees + row.frees,
        bytes: sum.bytes.wrapping_add(row.bytes),
    });
    // With calls under way, a free may be seen and its allocation not.
    TierRow { bytes: (sum.bytes as isize).max(0) as usize, ..sum }
}

fn general_rows() -> impl Iterator<Item = CacheRow> {
    Class::all().filter_map(|class| {
        let usage = heap::general_cache(class)?.usage();
        let magazines = Thread::all().filter_map(|thread| thread.magazines[class.index()].get());
        let calls =
            magazines.fold((0, 0), |sum, m| (sum.0 + m.allocs.get(), sum.1 + m.frees.get()));
        Some(CacheRow::of_slab("slab", class.size(), calls, usage))
    })
}

fn slub_rows(tally: &Tally) -> impl Iterator<Item = CacheRow> {
    Class::all().map(|class| CacheRow {
        algorithm: "slub",
        size: class.size(),
        allocs: tally.classes[class.index()].allocs.get(),
        frees: tally.classes[class.index()].frees.get(),
        slabs: Totals::slabs(class),
        per_slab: SLAB_BYTES / class.size(),
        slab_bytes: SLAB_BYTES,
    })
}

impl Snapshot {
    pub fn take() -> Snapshot {
        let tally = Tally::ZERO;
        Thread::all().for_each(|thread| thread.slub.add_to(&tally));
        let tier = |tier| sum(Thread::all().map(|thread| row(&thread.served(tier))));
        let served = |row: CacheRow| TierRow {
            allocs: row.allocs,
            frees: row.frees,
            bytes: row.active() * row.size,
        };
        let own_slabs = heap::ObjectCache::all().map(named_row).filter(|row| row.slabs > 0);
        let tiers = [
            ("slub", sum(slub_rows(&tally).map(served))),
            ("slob", tier(Tier::Slob)),
            ("page", tier(Tier::Page)),
            ("slab", sum(general_rows().chain(own_slabs).map(served))),
            ("genalloc", tier(Tier::Genalloc)),
            ("reserve", row(&heap::served_by_reserve())),
        ];
        let stashed = Thread::all().map(Thread::stashed).sum::<usize>() + heap::in_depots();
        Snapshot {
            tally,
            tiers,
            pages: page::usage(),
            slob: slob::usage(),
            stashed,
            metadata: meta::mapped(),
        }
    }

    /// The size classes that have served anything.
    pub fn classes(&self) -> impl Iterator<Item = CacheRow> {
        slub_rows(&self.tally).chain(general_rows()).filter(|row| row.allocs > 0)
    }

    pub fn paths(&self) -> impl Iterator<Item = (&'static str, usize)> {
        slub::PATH_NAMES.iter().zip(&self.tally.paths).map(|(name, count)| (*name, count.get()))
    }

    pub fn totals(&self) -> Stats {
        let reserve = self.tiers[5].1.bytes;
        Stats {
            allocated: self.tiers.iter().map(|(_, tier)| tier.bytes).sum(),
            resident: self.pages.used + self.pages.dirty + reserve,
            mapped: self.pages.mapped + reserve,
            returned: self.pages.returned,
        }
    }
}

pub fn named_row(cache: &heap::ObjectCache) -> CacheRow {
    let (size, calls) = (cache.want(None).size, cache.calls());
    match cache.backing() {
        heap::Backing::Slab => CacheRow::of_slab("slab", size, calls, cache.usage()),
        heap::Backing::Slub => CacheRow::of_slab("slub", size, calls, slab::Usage::default()),
        heap::Backing::Slob => CacheRow::of_slab("slob", size, calls, slab::Usage::default()),
    }
}
