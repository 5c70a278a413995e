//! How often a thread looks at the clock, which is all that drives the reclaimer.
//!
//! A busy thread looks once in some hundred calls, at little cost. For a thread that makes a call
//! a second, that would be minutes. So one that has paused, or has just freed much, keeps a
//! *vigil*: its fast path of `malloc` is closed, and each call looks, until it has shown that it is
//! busy again.

use super::local::open_fast_paths;
use super::record::Thread;
use crate::os::sys;
use crate::settings::modes::{self, SEE_FREES, SEE_MALLOCS};

const CALLS_PER_LOOK: usize = 256;
/// A call that the caches serve behind the fast paths stands for this many pairs on them, and a
/// slow path for that many.
const CACHED_CALL: usize = 2;
const SLOW_PATH: usize = 16;
/// Not looking for this long is a pause. The coarse clock has steps of up to 10 ms.
const PAUSE_MS: u64 = 25;
/// The calls in a row that end a vigil, after a pause and after freeing.
const VIGIL_AFTER_PAUSE: usize = 512;
const VIGIL_AFTER_FREEING: usize = 128;
/// Making this many full slabs partial is freeing much.
const MANY_SLABS: usize = 64;
/// So is a fall by this much in the thread's live medium and large blocks.
const MANY_BYTES: usize = 2 << 20;

impl Thread {
    /// Counts a call that the caches are about to serve. False if it must take the slow path, and
    /// look.
    #[inline(always)]
    pub fn count_quick_call(&self) -> bool {
        self.count_calls(self.call_weight.get())
    }

    /// Likewise for a free.
    #[inline(always)]
    pub fn count_cached_free(&self) -> bool {
        self.count_calls(2 * CACHED_CALL)
    }

    /// Likewise for a free on the fast path above 1 KiB. It counts for its allocation too.
    #[inline(always)]
    pub fn count_quick_free(&self) -> bool {
        self.count_calls(1)
    }

    /// Counts the `bytes` that a slow path has freed, or has made room for in the magazines, which
    /// must not fill up unseen.
    #[inline(always)]
    pub fn count_slow_free(&self, bytes: usize) {
        self.notes.calls_left.sub(bytes.min(MANY_BYTES) / (MANY_BYTES / CALLS_PER_LOOK));
    }

    #[inline(always)]
    fn count_calls(&self, calls: usize) -> bool {
        // SAFETY: only whoever holds the record uses the count.
        let left = unsafe { self.notes.calls_left.sub_own(calls) };
        if (left as isize) < 0 {
            core::hint::cold_path();
            return false;
        }
        true
    }

    #[inline(always)]
    pub fn count_slow_call(&self, allocating: bool) {
        self.notes.calls_left.sub(SLOW_PATH + if allocating { self.call_weight.get() } else { 0 });
    }

    #[inline(always)]
    pub fn must_look(&self) -> bool {
        (self.notes.calls_left.get() as isize) < 0
    }

    /// The time between its last two looks.
    pub fn last_pause_ms(&self) -> u64 {
        self.paused_ms.get()
    }

    pub fn is_keeping_vigil(&self) -> bool {
        self.vigil.get() > 0
    }

    /// Has the record's thread look at the clock in its next slow path.
    pub fn look_soon(&self) {
        self.notes.calls_left.set(usize::MAX);
    }

    /// For a thread that has freed much, and may now go quiet. It lasts for a few calls to
    /// `malloc`.
    pub fn keep_vigil(&self) {
        self.vigil.set(self.vigil.get().max(VIGIL_AFTER_FREEING));
        self.update_fast_paths();
    }

    /// Whether it has freed much since the last time that this was true.
    #[inline]
    fn has_freed_much(&self, allocating: bool) -> bool {
        let live = self.magazines.live_bytes();
        let fall = self.most_live.get().wrapping_sub(live) as isize;
        if !(0..MANY_BYTES as isize).contains(&fall) {
            self.most_live.set(live);
        }
        fall >= MANY_BYTES as isize || self.notes.adopted.get() >= MANY_SLABS && !allocating
    }

    /// Reads the coarse clock, and sets when to look next. For the thread itself, in a call to
    /// `malloc` if `allocating`.
    #[inline]
    pub fn look(&self, allocating: bool) -> u64 {
        let (now, mut vigil) = (sys::now_ms(), self.vigil.get().saturating_sub(allocating.into()));
        self.paused_ms.set(now.saturating_sub(self.looked_at.get()));
        if self.paused_ms.get() >= PAUSE_MS {
            vigil = VIGIL_AFTER_PAUSE;
        } else if self.has_freed_much(allocating) {
            vigil = vigil.max(VIGIL_AFTER_FREEING);
        }
        if allocating {
            self.notes.adopted.set(0);
        }
        self.vigil.set(vigil);
        self.looked_at.set(now);
        self.looks.add(1);
        self.has_caches.set(true);
        self.is_dormant.set(false);
        self.notes.calls_left.set(CALLS_PER_LOOK);
        self.update_fast_paths();
        now
    }

    /// Opens the calling thread's fast paths, unless a mode or a vigil must see its calls.
    #[inline]
    pub fn update_fast_paths(&self) {
        self.call_weight.set(if self.is_keeping_vigil() {
            2 * CALLS_PER_LOOK
        } else {
            CACHED_CALL
        });
        let is_own = !self.borrowed.get();
        let is_seen =
            modes::any(SEE_MALLOCS) || self.is_keeping_vigil() || self.trapped_for.get() > 0;
        open_fast_paths(self, is_own && !is_seen, is_own && !modes::any(SEE_FREES));
    }
}
