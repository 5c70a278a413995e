//! This process's totals, at a cost that does not grow with its threads, and their peaks.

use super::directory::{self, DIRECTORY};
use super::guard_pool;
use super::stats::{Snapshot, Stats};
use crate::heap::{self, CACHES};
use crate::magazine::DEPOT;
use crate::os::view::total;
use crate::slab::general;
use crate::thread::{self, Thread, reserve};
use crate::{page, reclaim};
use core::sync::atomic::Ordering::Relaxed;

/// Up to this many records are read one by one, which is exact.
const FEW_THREADS: usize = 16;

/// The totals, with the bytes that are in magazines and depots.
pub fn read() -> (Stats, usize) {
    heap::started();
    if Thread::count() <= FEW_THREADS {
        let now = Snapshot::take();
        return (now.totals(), now.in_magazines_and_depots());
    }
    thread::with_record(|me| {
        recount(me);
        Some(())
    });
    folded()
}

fn recount(me: &Thread) {
    me.slub.recount_all();
    me.fold();
}

fn folded() -> (Stats, usize) {
    let (sums, reserve) = (thread::totals(), reserve::COUNTS[2].load(Relaxed));
    let named = CACHES.iter().filter(|cache| cache.is_live()).map(|cache| cache.usage().taken);
    let in_slabs = total(named.chain(general::caches().map(general::live_bytes)));
    let in_tiers = total([sums.live, in_slabs, reserve].into_iter());
    let inside = (sums.absent, sums.returned);
    let stats =
        Stats::new(&DIRECTORY, in_tiers, reserve, &guard_pool::COUNTS, page::usage(), inside);
    (stats, sums.in_magazines + DEPOT.bytes())
}

/// Has the peaks kept from now on.
pub fn watch_peaks() {
    directory::own();
    reclaim::on_growth(&(note_peaks as fn(&Thread)));
}

fn note_peaks(me: &Thread) {
    let [allocated, resident] = &DIRECTORY.peaks;
    me.fold();
    let mut now = folded().0;
    // The thread may have freed much on its fast path since it last counted.
    let peak = allocated.load(Relaxed);
    if now.allocated > peak + peak / 64 {
        recount(me);
        now = folded().0;
        allocated.fetch_max(now.allocated, Relaxed);
    }
    if now.resident > resident.load(Relaxed) {
        resident.fetch_max(now.resident, Relaxed);
    }
}
