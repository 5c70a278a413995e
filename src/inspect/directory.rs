//! Where the statistics are. `slubmalloc top` finds this among the variables of another process,
//! which need not do anything for that.

use crate::budget::BUDGET;
use crate::heap::CACHES;
use crate::magazine::DEPOT;
use crate::os::notes::NOBODYS;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::page::{ARENAS, ROOT, meta};
use crate::reclaim::RECLAIMER;
use crate::separate::HEAPS;
use crate::settings::{BACKENDS, LIVE, settings};
use crate::slab::general;
use crate::slob::SHARDS;
use crate::slub::SLAB_COUNTS;
use crate::thread::{THREADS, reserve};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// The address of a static.
#[repr(transparent)]
pub struct Place(AtomicPtr<u8>);

impl Place {
    pub const fn of<T>(value: *const T) -> Place {
        Place(AtomicPtr::new(value as *mut u8))
    }

    pub fn address(&self) -> usize {
        // Relaxed: it never changes.
        self.0.load(Relaxed) as usize
    }
}

zeroed_struct! {
    /// Relaxed: statistics.
    pub struct Events {
        pub failed_calls: AtomicUsize,
        pub soft_limit_passed: AtomicUsize,
        // What the kernel charged when the soft limit was last checked.
        pub charged: AtomicUsize,
    }
}

/// The first three words keep their meaning in every version.
#[repr(C, align(64))]
pub struct Directory {
    /// [`MAGIC`], the directory's own address, and [`FINGERPRINT`].
    magic: u64,
    own: Place,
    fingerprint: u64,
    pub(super) threads: Place,
    pub(super) caches: Place,
    pub(super) heaps: Place,
    pub(super) arenas: Place,
    pub(super) page_map: Place,
    pub(super) shards: Place,
    pub(super) slab_counts: Place,
    pub(super) depots: Place,
    pub(super) budget: Place,
    pub(super) reclaimer: Place,
    pub(super) reserve: Place,
    pub(super) nobodys_notes: Place,
    pub(super) metadata: Place,
    pub(super) live: Place,
    pub(super) guard_pool: Place,
    pub(super) events: Events,
    pub(super) general_caches: Plain<usize>,
    /// The index of the backend.
    pub(super) backend: Plain<usize>,
    /// The most live and resident bytes that have been seen. Relaxed: statistics.
    pub(super) peaks: [AtomicUsize; 2],
}

// SAFETY: integers and addresses that are never followed without a view.
unsafe impl Zeroed for Directory {}

/// What a directory starts with.
pub const MAGIC: u64 = u64::from_le_bytes(*b"slub-dir");
/// Differs between any two versions of the source.
pub const FINGERPRINT: u64 = match u64::from_str_radix(env!("SOURCE_FINGERPRINT"), 10) {
    Ok(fingerprint) => fingerprint,
    Err(_) => panic!("the build script gives a number"),
};

pub static DIRECTORY: Directory = Directory {
    magic: MAGIC,
    own: Place::of(&raw const DIRECTORY),
    fingerprint: FINGERPRINT,
    threads: Place::of(&THREADS),
    caches: Place::of(&CACHES),
    heaps: Place::of(&HEAPS),
    arenas: Place::of(&ARENAS),
    page_map: Place::of(&ROOT),
    shards: Place::of(&SHARDS),
    slab_counts: Place::of(&SLAB_COUNTS),
    depots: Place::of(&DEPOT),
    budget: Place::of(&BUDGET),
    reclaimer: Place::of(&RECLAIMER),
    reserve: Place::of(&reserve::COUNTS),
    nobodys_notes: Place::of(&NOBODYS),
    metadata: Place::of(&meta::MAPPED),
    live: Place::of(&LIVE),
    guard_pool: Place::of(&super::guard_pool::COUNTS),
    events: Zeroed::ZERO,
    general_caches: Plain::zero(),
    backend: Plain::zero(),
    peaks: Zeroed::ZERO,
};

/// This process's directory, brought up to date with what start-up has decided.
pub fn own() -> &'static Directory {
    DIRECTORY.general_caches.set(general::caches().map_or(0, |caches| caches.as_ptr() as usize));
    let is_chosen = |backend: &crate::settings::Backend| backend.name == settings().backend.name;
    DIRECTORY.backend.set(BACKENDS.iter().position(is_chosen).unwrap_or(0));
    &DIRECTORY
}
