//! A heap's record. Records are never freed, so a stale pointer to one can be read.

use super::recent::Recent;
use crate::os::lock::Lock;
use crate::os::name::Name;
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::page::{List, Payload, Run, meta};
use crate::settings::PurgeDelay;
use crate::slob::private::Spans;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

pub(super) const UNUSED: u32 = 0;
pub(super) const LIVE: u32 = 1;
pub(super) const ORPHANED: u32 = 2;
pub(super) const ENDING: u32 = 3;
pub(super) const FORSAKEN: u32 = 4;

const MAGIC: u64 = u64::from_le_bytes(*b"slm-heap");

zeroed_struct! {
    pub(super) struct Contents {
        pub spans: Spans,
        // The runs that are one block each.
        pub wholes: List,
        pub recent: Recent,
        // How many live blocks the spans have.
        pub in_spans: Plain<usize>,
    }
}

zeroed_struct! {
    /// The counts are relaxed: they guard no data.
    #[repr(align(64))]
    pub struct Heap {
        magic: Plain<u64>,
        // Differs for each heap that has had this record.
        number: Plain<usize>,
        pub(super) limit: Plain<usize>,
        delay: Plain<u64>,
        all_link: AtomicU64,
        unused_link: AtomicU64,
        pub(super) state: AtomicU32,
        pub(super) holds: AtomicUsize,
        // What counts against its limit, if it has one; the usable bytes of the blocks that have a run
        // each; the bytes of all its runs.
        pub(super) charged: AtomicUsize,
        pub(super) in_wholes: AtomicUsize,
        pub(super) in_runs: AtomicUsize,
        // Written under the lock. The first is the usable bytes of the live blocks in spans.
        pub(super) bytes_in_spans: Plain<usize>,
        pub(super) allocs: Plain<usize>,
        pub(super) frees: Plain<usize>,
        // The reclaimer's notes: `allocs` when it last looked, and the pass in which that had changed.
        pub(super) allocs_seen: Plain<usize>,
        pub(super) busy_in_pass: Plain<u32>,
        // The first of the mappings that are not among `wholes` yet.
        pub(super) unlisted: AtomicUsize,
        pub(super) contents: Lock<Contents>,
        // The address of its `Supply`, which stays with the record, or zero.
        pub(super) supply: AtomicUsize,
        // For whoever has created it. It starts as zero.
        pub tag: Plain<usize>,
        pub name: Name,
    }
}

zeroed_struct! {
    /// The end of the payload of a heap's run. A span has room for the last word only.
    pub(super) struct Member {
        _tiers: [AtomicU64; 16],
        // How far into its block the program's pointer is.
        pub skew: Plain<usize>,
        pub next_unlisted: Plain<usize>,
        pub heap: Link<Heap>,
    }
}

// SAFETY: integers, and a link that only a heap's runs are asked for.
unsafe impl Payload for Member {}

impl Node for Heap {
    fn below(&self) -> &AtomicU64 {
        &self.all_link
    }
}

#[repr(transparent)]
struct Unused(Heap);

impl Node for Unused {
    fn below(&self) -> &AtomicU64 {
        &self.0.unused_link
    }
}

/// Every record.
pub static HEAPS: Stack<Heap> = Zeroed::ZERO;
static UNUSED_RECORDS: Stack<Unused> = Zeroed::ZERO;

/// What a heap has and has had.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    /// The usable bytes of its blocks, and of those of them that have a run each.
    pub bytes: usize,
    pub in_wholes: usize,
    /// The bytes of its pages.
    pub in_runs: usize,
    pub limit: Option<usize>,
    pub allocs: usize,
    pub frees: usize,
}

impl Heap {
    /// A new heap, or an errno value.
    pub fn create(name: &[u8], limit: Option<usize>) -> Result<&'static Heap, i32> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        Name::check(name)?;
        let new = || meta::new().inspect(|&heap| HEAPS.push(heap));
        let heap = UNUSED_RECORDS.pop().map(|unused| &unused.0).or_else(new).ok_or(libc::ENOMEM)?;
        heap.magic.set(MAGIC);
        // Relaxed: it only has to differ.
        heap.number.set(COUNT.fetch_add(1, Relaxed) + 1);
        heap.name.set(name);
        heap.limit.set(limit.unwrap_or(usize::MAX));
        heap.set_delay(PurgeDelay::Auto);
        heap.tag.set(0);
        heap.allocs.set(0);
        heap.frees.set(0);
        // Release, twice, pairs with the Acquire in `is_live` and in `try_hold`.
        heap.state.store(LIVE, Release);
        heap.holds.store(1, Release);
        Ok(heap)
    }

    pub(super) fn make_unused(&'static self) {
        // Relaxed: the push publishes it.
        self.state.store(UNUSED, Relaxed);
        // SAFETY: `Unused` is a transparent wrapper.
        UNUSED_RECORDS.push(unsafe { &*(self as *const Heap).cast() });
    }

    /// The live heap at `address`, which may be null or another allocator's heap.
    ///
    /// # Safety
    /// Unless it is null, a word can be read there.
    pub unsafe fn at(address: usize) -> Option<&'static Heap> {
        // SAFETY: the caller's promise, and only a record starts with that word.
        unsafe {
            let is_record = address != 0 && (*(address as *const Plain<u64>)).get() == MAGIC;
            is_record.then(|| &*(address as *const Heap)).filter(|heap| heap.is_live())
        }
    }

    /// The heap that `run` belongs to.
    #[inline(always)]
    pub fn of(run: &Run) -> Option<&'static Heap> {
        if run.kind().is_separate() { run.payload::<Member>().heap.get() } else { None }
    }

    pub fn is_live(&self) -> bool {
        // Acquire pairs with the Release in `create`.
        self.state.load(Acquire) == LIVE
    }

    pub fn number(&self) -> usize {
        self.number.get()
    }

    pub fn figures(&self) -> Figures {
        Figures {
            bytes: self.bytes_in_spans.get() + self.in_wholes.load(Relaxed),
            in_wholes: self.in_wholes.load(Relaxed),
            in_runs: self.in_runs.load(Relaxed),
            limit: Some(self.limit.get()).filter(|&limit| limit != usize::MAX),
            allocs: self.allocs.get(),
            frees: self.frees.get(),
        }
    }

    /// With 0, the pages that it frees go back at once. With `Never`, the free pages inside its spans
    /// stay. Otherwise its pages are treated as any others.
    pub fn set_delay(&self, delay: PurgeDelay) {
        self.delay.set(delay.to_word());
    }

    pub fn delay(&self) -> PurgeDelay {
        PurgeDelay::from_word(self.delay.get())
    }
}
