//! A snapshot of the counters of every layer, of this process or of another. It is exact if no call
//! is under way. Counts may be torn, so nothing here trusts them.

use super::directory::{self, Directory, Events};
use super::guard_pool;
use crate::block::{Class, PerClass};
use crate::budget::Budget;
use crate::heap::{self, Backing, ObjectCache};
use crate::magazine::Depot;
use crate::os::notes::Notes;
use crate::os::plain::Zeroed;
use crate::os::residence::{self, PageCount};
use crate::os::stack::Stack;
use crate::os::view::{Own, View, total};
use crate::reclaim::Reclaimer;
use crate::separate::Heap;
use crate::settings::{BACKENDS, Live, Tier};
use crate::slab::{self, ArrayCache, general};
use crate::slub::{self, SLAB_BYTES, SlabCounts, Tally};
use crate::thread::Thread;
use crate::{page, slob};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How much memory the allocator has, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// In live blocks, at the sizes that they were rounded to.
    pub allocated: usize,
    /// In use or free, and not returned to the system. It is an upper bound: pages of live blocks
    /// count even if the program has never written to them.
    pub resident: usize,
    /// Address space, without that of metadata.
    pub mapped: usize,
    /// Returned to the system so far.
    pub returned: usize,
    /// The most that `allocated` has been, within a few percent.
    pub peak_allocated: usize,
    /// The most that `resident` has been, likewise.
    pub peak_resident: usize,
}

impl Stats {
    /// `reserve` is that part of `in_tiers`, the live bytes outside the guard's `pool`. The last two
    /// are the bytes inside slabs and spans that are absent, and that have been returned.
    pub(super) fn new(
        directory: &Directory,
        in_tiers: usize,
        reserve: usize,
        pool: &guard_pool::Counts,
        pages: page::Usage,
        (absent, returned): (usize, usize),
    ) -> Stats {
        let in_use = pages.used.saturating_sub(absent);
        let allocated = in_tiers.wrapping_add(pool.allocated.load(Relaxed));
        let in_pool = pool.resident.load(Relaxed);
        let resident = total([in_use, pages.dirty, pages.refused, reserve, in_pool].into_iter());
        Stats {
            allocated,
            resident,
            mapped: total([pages.mapped, reserve, pool.mapped()].into_iter()),
            returned: pages.returned.wrapping_add(returned),
            peak_allocated: allocated.max(directory.peaks[0].load(Relaxed)),
            peak_resident: resident.max(directory.peaks[1].load(Relaxed)),
        }
    }
}

/// What one tier has served.
#[derive(Clone, Copy, Default)]
pub struct TierRow {
    pub allocs: usize,
    pub frees: usize,
    pub bytes: usize,
}

impl TierRow {
    fn add(&mut self, [allocs, frees, bytes]: [usize; 3]) {
        self.allocs = self.allocs.wrapping_add(allocs);
        self.frees = self.frees.wrapping_add(frees);
        self.bytes = self.bytes.wrapping_add(bytes);
    }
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
    fn of_slab(
        algorithm: &'static str,
        size: usize,
        calls: (usize, usize),
        usage: slab::Usage,
    ) -> CacheRow {
        let slab::Usage { slabs, per_slab, slab_bytes, .. } = usage;
        CacheRow { algorithm, size, allocs: calls.0, frees: calls.1, slabs, per_slab, slab_bytes }
    }

    pub fn active(&self) -> usize {
        at_least_zero(self.allocs.wrapping_sub(self.frees))
    }

    pub fn objects(&self) -> usize {
        self.slabs.saturating_mul(self.per_slab)
    }

    fn served(self) -> [usize; 3] {
        [self.allocs, self.frees, self.active().saturating_mul(self.size)]
    }
}

/// With calls under way, a free may be seen and its allocation not.
fn at_least_zero(count: usize) -> usize {
    (count as isize).max(0) as usize
}

/// The sums of the threads' notes and caches.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub threads: usize,
    pub magazines: usize,
    pub slabs: usize,
    pub arrays: usize,
    pub withheld: usize,
    pub absent: usize,
    pub returned: usize,
    pub locks: usize,
    pub waits: usize,
    pub shared_writes: usize,
    pub central_writes: usize,
}

impl Sums {
    fn add_notes(&mut self, notes: &Notes) {
        let Notes { absent, returned, locks, waits, shared_writes, central_writes, .. } = notes;
        let sums = [
            &mut self.absent,
            &mut self.returned,
            &mut self.locks,
            &mut self.waits,
            &mut self.shared_writes,
            &mut self.central_writes,
        ];
        for (sum, count) in
            sums.into_iter().zip([absent, returned, locks, waits, shared_writes, central_writes])
        {
            *sum = sum.wrapping_add(count.get());
        }
    }
}

/// In the order of `Tier`.
const TIER_NAMES: [&str; 6] = ["slub", "slob", "page", "slab", "genalloc", "reserve"];
const RESERVE: usize = 5;
const FRONT_TIERS: [Tier; 3] = [Tier::Slob, Tier::Page, Tier::Genalloc];

pub struct Snapshot<'a> {
    pub view: &'a dyn View,
    directory: &'a Directory,
    threads: &'a Stack<Thread>,
    named: &'a Stack<ObjectCache>,
    heaps: &'a Stack<Heap>,
    slab_counts: &'a SlabCounts,
    live: &'a Live,
    events: &'a Events,
    guard_pool: &'a guard_pool::Counts,
    general: Option<&'a PerClass<slab::Cache>>,
    tally: Tally,
    tiers: [TierRow; 6],
    pub sums: Sums,
    pub pages: page::Usage,
    pub slob: slob::Usage,
    pub depots: usize,
    pub lent: usize,
    pub reclaimer: &'a Reclaimer,
    pub metadata: usize,
}

impl<'a> Snapshot<'a> {
    /// Of this process.
    pub fn take() -> Snapshot<'static> {
        heap::started();
        Snapshot::of(&Own, directory::own()).expect("our own memory can be read")
    }

    /// `None` if the view fails.
    pub fn of(view: &'a dyn View, directory: &'a Directory) -> Option<Snapshot<'a>> {
        let mut now = Snapshot {
            view,
            directory,
            threads: view.get(directory.threads.address())?,
            named: view.get(directory.caches.address())?,
            heaps: view.get(directory.heaps.address())?,
            slab_counts: view.get(directory.slab_counts.address())?,
            live: view.get(directory.live.address())?,
            events: &directory.events,
            guard_pool: view.get(directory.guard_pool.address())?,
            general: view.get(directory.general_caches.get()),
            tally: Tally::ZERO,
            tiers: Default::default(),
            sums: Sums::default(),
            pages: view.get::<page::Arenas>(directory.arenas.address())?.usage(),
            slob: view.get::<slob::Shards>(directory.shards.address())?.usage(),
            depots: view.get::<Depot>(directory.depots.address())?.bytes(),
            lent: view.get::<Budget>(directory.budget.address())?.lent(),
            reclaimer: view.get(directory.reclaimer.address())?,
            metadata: view.get::<AtomicUsize>(directory.metadata.address())?.load(Relaxed),
        };
        let (mut tiers, sums) = ([TierRow::default(); 6], &mut now.sums);
        sums.add_notes(view.get(directory.nobodys_notes.address())?);
        for thread in view.nodes(now.threads) {
            let (table, len) = thread.slub.fast.table();
            thread.slub.add_to(&now.tally, view.slice(table, len).unwrap_or_default());
            for tier in FRONT_TIERS {
                tiers[tier as usize].add(thread.magazines.served(tier));
            }
            sums.add_notes(&thread.notes);
            sums.threads += 1;
            sums.withheld = sums.withheld.wrapping_add(thread.withheld.bytes.get());
            sums.magazines = sums.magazines.wrapping_add(thread.magazines.kept());
            sums.slabs = sums.slabs.wrapping_add(thread.slub.cached());
            sums.arrays = sums.arrays.wrapping_add(thread.arrays.charged());
        }
        now.slub_rows().for_each(|row| tiers[Tier::Slub as usize].add(row.served()));
        let own_slabs = now.caches().map(|(_, row)| row).filter(|row| row.slabs > 0);
        now.general_rows()
            .chain(own_slabs)
            .for_each(|row| tiers[Tier::Slab as usize].add(row.served()));
        let reserve = view.get::<[AtomicUsize; 3]>(directory.reserve.address())?;
        tiers[RESERVE].add(reserve.each_ref().map(|count| count.load(Relaxed)));
        now.tiers = tiers.map(|tier| TierRow { bytes: at_least_zero(tier.bytes), ..tier });
        Some(now)
    }

    pub fn backend(&self) -> &'static str {
        BACKENDS.get(self.directory.backend.get()).map_or("unknown", |backend| backend.name)
    }

    pub fn tiers(&self) -> impl Iterator<Item = (&'static str, TierRow)> {
        TIER_NAMES.into_iter().zip(self.tiers)
    }

    fn slub_rows(&self) -> impl Iterator<Item = CacheRow> {
        Class::all().map(|class| CacheRow {
            algorithm: "slub",
            size: class.size(),
            allocs: self.tally.classes[class.index()].allocs.get(),
            frees: self.tally.classes[class.index()].frees.get(),
            slabs: self.slab_counts.of(class),
            per_slab: SLAB_BYTES / class.size(),
            slab_bytes: SLAB_BYTES,
        })
    }

    fn general_rows(&self) -> impl Iterator<Item = CacheRow> {
        Class::all().filter_map(|class| {
            let usage = self.general?[class.index()].usage();
            let array = |thread: &Thread| {
                self.view.get::<ArrayCache>(thread.arrays.arrays[class.index()].address())
            };
            let calls = self.view.nodes(self.threads).filter_map(array).fold(
                (0usize, 0usize),
                |sum, array| {
                    (sum.0.wrapping_add(array.allocs.get()), sum.1.wrapping_add(array.frees.get()))
                },
            );
            Some(CacheRow::of_slab("slab", class.size(), calls, usage))
        })
    }

    /// The size classes that have served anything.
    pub fn classes(&self) -> impl Iterator<Item = CacheRow> {
        self.slub_rows().chain(self.general_rows()).filter(|row| row.allocs > 0)
    }

    /// The object caches.
    pub fn caches(&self) -> impl Iterator<Item = (&'a ObjectCache, CacheRow)> {
        self.view.nodes(self.named).filter(|cache| cache.is_live()).map(|cache| {
            let (size, calls) =
                (cache.request(None).size, cache.calls(self.view.nodes(cache.holders())));
            let (algorithm, usage) = match cache.backing() {
                Backing::Slab => ("slab", cache.usage()),
                Backing::Slub => ("slub", slab::Usage::default()),
                Backing::Slob => ("slob", slab::Usage::default()),
            };
            (cache, CacheRow::of_slab(algorithm, size, calls, usage))
        })
    }

    /// The separate heaps that the program has not given up.
    pub fn heaps(&self) -> impl Iterator<Item = &'a Heap> {
        self.view.nodes(self.heaps).filter(|heap| heap.is_live())
    }

    pub fn paths(&self) -> impl Iterator<Item = (&'static str, usize)> {
        slub::PATH_NAMES.iter().zip(&self.tally.paths).map(|(name, count)| (*name, count.get()))
    }

    /// The bytes in magazines and depots.
    pub fn in_magazines_and_depots(&self) -> usize {
        self.sums.magazines.wrapping_add(self.depots)
    }

    /// The free bytes that each holder has.
    pub fn holders(&self) -> [(&'static str, usize); 7] {
        [
            ("magazines", self.sums.magazines),
            ("depots", self.depots),
            ("thread_slabs", self.sums.slabs),
            ("array_caches", self.sums.arrays),
            ("quarantines", self.sums.withheld),
            ("free_slabs", self.general.map_or(0, general::free_bytes)),
            ("free_pages", self.pages.dirty),
        ]
    }

    /// The bytes that have gone back to the system, by the reason.
    pub fn reclaimed(&self) -> [(&'static str, usize); 4] {
        let (over_budget, unused) = self.reclaimer.returned();
        let on_request = self.pages.returned.saturating_sub(over_budget).saturating_sub(unused);
        [
            ("over_budget", over_budget),
            ("unused", unused),
            ("on_request", on_request),
            ("inside_slabs_and_spans", self.sums.returned),
        ]
    }

    /// The bytes of the heap that the kernel has in memory, or a bound on them if it will not say. It
    /// takes time in proportion to the heap.
    pub fn kernel_resident(&self) -> usize {
        let Some(mut count) = PageCount::start(self.view.folder()) else {
            let most =
                residence::of_process(self.view.folder()).map_or(usize::MAX, |bytes| bytes.1);
            return self.totals().resident.min(most);
        };
        page::for_each_owned(self.view, self.directory.page_map.address(), &mut |stretch| {
            count.add(stretch)
        });
        count.bytes(self.view.folder())
    }

    /// The resident bytes of the whole process, and those of them that are no file's. Zero is unknown.
    pub fn process_resident(&self) -> (usize, usize) {
        residence::of_process(self.view.folder()).unwrap_or_default()
    }

    /// A limit of zero is none.
    pub fn limits(&self) -> [(&'static str, usize); 6] {
        let Events { failed_calls, soft_limit_passed, charged, .. } = self.events;
        [
            ("limit", self.live.limit.get()),
            ("failed_calls", failed_calls.load(Relaxed)),
            ("soft_limit", self.live.soft_limit.get()),
            ("soft_limit_passed", soft_limit_passed.load(Relaxed)),
            ("above_soft_limit", self.live.is_pressed.get()),
            ("charged", charged.load(Relaxed)),
        ]
    }

    pub fn guard(&self) -> [(&'static str, usize); 5] {
        let guard_pool::Counts { slots, live, guarded, passed_over, .. } = self.guard_pool;
        [
            ("rate", self.live.guard.get()),
            ("slots", slots.load(Relaxed)),
            ("live", live.load(Relaxed)),
            ("guarded", guarded.load(Relaxed)),
            ("passed_over", passed_over.load(Relaxed)),
        ]
    }

    /// Each thread's id, allocations, frees and cached bytes.
    pub fn by_thread(&self) -> impl Iterator<Item = [usize; 4]> {
        self.view.nodes(self.threads).filter_map(|thread| {
            let (id, tally, (table, len)) = (thread.id()?, Tally::ZERO, thread.slub.fast.table());
            thread.slub.add_to(&tally, self.view.slice(table, len).unwrap_or_default());
            let small =
                tally.classes.iter().map(|calls| [calls.allocs.get(), calls.frees.get(), 0]);
            let arrays = thread
                .arrays
                .arrays
                .iter()
                .filter_map(|array| self.view.get::<ArrayCache>(array.address()));
            let in_arrays = arrays.map(|array| [array.allocs.get(), array.frees.get(), 0]);
            let larger = FRONT_TIERS.map(|tier| thread.magazines.served(tier));
            let mut sum = TierRow::default();
            small.chain(in_arrays).chain(larger).for_each(|row| sum.add(row));
            Some([id as usize, sum.allocs, sum.frees, thread.cached()])
        })
    }

    pub fn totals(&self) -> Stats {
        let in_tiers = total(self.tiers.iter().map(|tier| tier.bytes));
        let inside = (at_least_zero(self.sums.absent), self.sums.returned);
        let reserve = self.tiers[RESERVE].bytes;
        Stats::new(self.directory, in_tiers, reserve, self.guard_pool, self.pages, inside)
    }
}
