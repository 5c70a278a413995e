//! How often a thread looks at the clock, which is all that drives the reclaimer.
//!
//! A busy thread looks once in some hundred calls, at little cost. For a thread that makes a call
//! a second, that would be minutes. So one that has paused, or has just freed much, *polls*: its
//! fast path of `malloc` is closed, and each call looks, until it has shown that it is busy again.

use super::local::open_fast_paths;
use super::parts::Pace;
use super::record::Thread;
use crate::os::sys;
use crate::settings::modes::{self, GUARDED, SEE_FREES, SEE_MALLOCS};

const CALLS_PER_LOOK: usize = 256;
/// A call that the caches serve behind the fast paths stands for this many pairs on them, and a
/// slow path for that many.
const CACHED_CALL: usize = 2;
const SLOW_PATH: usize = 16;
/// Not looking for this long is a pause. The coarse clock has steps of up to 10 ms.
const PAUSE_MS: u64 = 25;
/// The calls in a row that end polling, after a pause and after freeing.
const POLLS_AFTER_PAUSE: usize = 512;
const POLLS_AFTER_FREEING: usize = 128;
/// Freeing this many bytes is freeing much.
const MANY_BYTES: usize = 2 << 20;
/// A thread can spare a tenth of a pause for cleaning up, and at most this much.
const MOST_SPARE_US: u64 = 25_000;

impl Pace {
    pub fn looks(&self) -> usize {
        self.looks.get()
    }

    pub fn is_polling(&self) -> bool {
        self.polls_left.get() > 0
    }

    pub fn is_freeing(&self) -> bool {
        self.is_freeing.get()
    }

    pub fn has_time_to_spare(&self) -> bool {
        self.spare_us.get() > 0
    }

    pub fn spend(&self, us: u64) {
        self.spare_us.set(self.spare_us.get().saturating_sub(us));
    }
}

impl Thread {
    /// Counts a call that the caches are about to serve. False if it must take the slow path, and
    /// look.
    #[inline(always)]
    pub fn count_quick_call(&self) -> bool {
        self.count_calls(self.pace.call_weight.get())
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
        // SAFETY: only the record's thread uses the count.
        let left = unsafe { self.notes.calls_left.sub_own(calls) };
        if (left as isize) < 0 {
            core::hint::cold_path();
            return false;
        }
        true
    }

    #[inline(always)]
    pub fn count_slow_call(&self, allocating: bool) {
        self.notes
            .calls_left
            .sub(SLOW_PATH + if allocating { self.pace.call_weight.get() } else { 0 });
    }

    #[inline(always)]
    pub fn must_look(&self) -> bool {
        (self.notes.calls_left.get() as isize) < 0
    }

    /// Has the calling thread, whose record this is, look at the clock in its next slow path.
    pub(super) fn look_soon(&self) {
        self.notes.calls_left.set(usize::MAX);
    }

    /// Has every thread look soon, also one that would never leave its fast paths.
    pub fn nudge_all() {
        Thread::all().for_each(|thread| thread.slub.fast.nudge());
    }

    /// Has it look in its very next call, be that a free.
    pub fn look_next(&self) {
        self.look_soon();
        open_fast_paths(self, false, false);
    }

    /// Whether it has freed much since the last time that this was true.
    #[inline]
    fn has_freed_much(&self) -> bool {
        let live = self.magazines.live_bytes();
        let fall = self.pace.most_live.get().wrapping_sub(live) as isize;
        if !(0..MANY_BYTES as isize).contains(&fall) {
            self.pace.most_live.set(live);
        }
        fall >= MANY_BYTES as isize || self.notes.loosened.get() >= MANY_BYTES
    }

    /// Reads the coarse clock, and sets when to look next. For the thread itself, in a call to
    /// `malloc` if `allocating`.
    #[inline]
    pub fn look(&self, allocating: bool) -> u64 {
        let (pace, now) = (&self.pace, sys::now_ms());
        if allocating {
            self.notes.loosened.set(0);
            pace.is_freeing.set(false);
        }
        let mut polls = pace.polls_left.get().saturating_sub(allocating.into());
        let pause = now.saturating_sub(pace.looked_at.get());
        if pause >= PAUSE_MS {
            polls = POLLS_AFTER_PAUSE;
            pace.spare_us.set(if pace.looks() > 0 {
                MOST_SPARE_US.min(pause.saturating_mul(100))
            } else {
                0
            });
        } else if self.has_freed_much() {
            polls = polls.max(POLLS_AFTER_FREEING);
            pace.is_freeing.set(!allocating);
        } else if polls == 0 {
            pace.spare_us.set(0);
        }
        pace.polls_left.set(polls);
        pace.looked_at.set(now);
        pace.looks.add(1);
        self.notes.calls_left.set(CALLS_PER_LOOK);
        self.slub.fast.undo_nudge();
        self.bounds.follow_settings();
        self.update_fast_paths();
        self.enrol();
        self.fold_if_due();
        now
    }

    /// Opens the calling thread's fast paths, unless it polls or a mode must see its calls.
    #[inline]
    pub fn update_fast_paths(&self) {
        let is_polling = self.pace.is_polling();
        self.pace.call_weight.set(if is_polling { 2 * CALLS_PER_LOOK } else { CACHED_CALL });
        let (is_own, counts) = (!self.life.is_borrowed.get(), self.choices.counts_bytes.get());
        let is_seen = modes::any(SEE_MALLOCS)
            || is_polling
            || self.sampling.trapped_for.get() > 0 && modes::any(GUARDED)
            || self.choices.heap[0].get() != 0;
        let (of_malloc, of_free) = (is_own && !is_seen, is_own && !modes::any(SEE_FREES));
        open_fast_paths(self, of_malloc && !counts, of_free && !counts);
        self.choices.counts_quickly.set(counts && of_malloc && of_free);
    }
}
