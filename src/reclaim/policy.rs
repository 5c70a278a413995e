//! How much free memory stays resident. Pure policy: the arena tells it what happens, and asks how
//! much to keep.
//!
//! By default a fixed amount stays, less after a spike, and the rest goes back at once. When
//! returned pages are soon needed again the bound rises by as much, so a program that cycles faults
//! its heap in twice and no more. What lies unused for a whole window goes back, and lowers the
//! bound.

use crate::os::plain::{Plain, zeroed_struct};

/// A heap that falls this far below its peak has freed a spike. Until then, its free pages stay.
/// glibc's own bound can rise a little higher, to 64 MiB.
const SPIKE: usize = 60 << 20;
/// What stays of a spike without any learning: under a sixth of 100 MiB.
const BASE: usize = 12 << 20;
/// What stays beside a heap that is at its largest ever: a huge page being used up, and a little.
const AT_PEAK: usize = (2 << 20) + (512 << 10);
const DEFAULT_WINDOW_MS: u64 = 2000;

/// When free pages go back to the system.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum PurgeDelay {
    /// By the learned bound.
    Auto,
    /// After lying unused for this many milliseconds.
    After(u64),
    /// Only on `malloc_trim` or at a limit.
    Never,
}

zeroed_struct! {
    pub struct Retention {
        // 0 for `Auto`, `u64::MAX` for `Never`, else the delay plus one.
        delay: Plain<u64>,
        // Replaces `BASE` and `SPIKE` when not zero; one more than the bound.
        base: Plain<usize>,
        learned: Plain<usize>,
        // Bytes returned lately and not yet needed again.
        returned: Plain<usize>,
        peak_used: Plain<usize>,
        window_start: Plain<u64>,
        // The fewest dirty bytes in this window: so many were never needed.
        idle: Plain<usize>,
    }
}

impl Retention {
    pub fn set_delay(&self, delay: PurgeDelay) {
        self.delay.set(match delay {
            PurgeDelay::Auto => 0,
            PurgeDelay::After(ms) => ms.saturating_add(1),
            PurgeDelay::Never => u64::MAX,
        });
    }

    pub fn set_base(&self, bytes: usize) {
        self.base.set(bytes.saturating_add(1));
    }

    /// The length of a window, or `None` if time releases nothing.
    pub fn window_ms(&self) -> Option<u64> {
        match self.delay.get() {
            0 => Some(DEFAULT_WINDOW_MS),
            u64::MAX => None,
            delay => Some(delay - 1),
        }
    }

    /// The most dirty bytes that may stay beside `used` ones.
    pub fn bound(&self, used: usize) -> usize {
        let usual = if self.peak_used.get() < used + SPIKE { SPIKE } else { BASE };
        match self.delay.get() {
            0 => self.base.get().checked_sub(1).unwrap_or(usual).saturating_add(self.learned.get()),
            1 => 0,
            _ => usize::MAX,
        }
    }

    /// Notes an allocation that took `fresh` bytes that were not resident, leaving `used` and
    /// `dirty`. Returns how many dirty bytes may stay.
    pub fn allocated(&self, fresh: usize, used: usize, dirty: usize) -> usize {
        self.idle.set(self.idle.get().min(dirty));
        let growth = used.saturating_sub(self.peak_used.get());
        self.peak_used.add(growth);
        let again = fresh.saturating_sub(growth).min(self.returned.get());
        self.returned.sub(again);
        self.learned.add(again);
        // Dirty pages that did not fit this request would add to the peak.
        let adds_to_peak = fresh > 0 && self.delay.get() == 0 && self.base.get() == 0;
        let below_peak = self.peak_used.get() - used;
        if adds_to_peak { AT_PEAK + below_peak + self.learned.get() } else { usize::MAX }
    }

    /// Notes that `bytes` went back because of a bound, leaving `dirty`.
    pub fn purged(&self, bytes: usize, dirty: usize) {
        self.returned.add(bytes);
        self.idle.set(self.idle.get().min(dirty));
    }

    /// Notes that the kernel kept `bytes` (locked pages), so that we do not ask on every free.
    pub fn refused(&self, bytes: usize) {
        self.learned.add(bytes);
    }

    /// Forgets what was learned.
    pub fn reset(&self) {
        self.learned.set(0);
        self.returned.set(0);
        self.idle.set(0);
    }

    /// Ends the window if it is over, and returns how many of the `dirty` bytes may stay.
    pub fn tick(&self, now: u64, dirty: usize) -> usize {
        let elapsed = now.saturating_sub(self.window_start.get());
        let Some(window) = self.window_ms().filter(|&window| elapsed >= window) else {
            return dirty;
        };
        let idle = self.idle.get().min(dirty);
        let long_ago = elapsed >= window.saturating_mul(2);
        self.window_start.set(now);
        self.learned.set(self.learned.get().saturating_sub(idle));
        self.returned.set(if long_ago { 0 } else { self.returned.get() / 2 });
        self.idle.set(dirty - idle);
        dirty - idle
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::plain::Zeroed;
    const MIB: usize = 1 << 20;

    #[test]
    fn only_a_spike_goes_back_at_once() {
        let policy = Retention::ZERO;
        policy.allocated(100 * MIB, 100 * MIB, 0);
        assert_eq!((policy.bound(41 * MIB), policy.bound(40 * MIB)), (SPIKE, BASE));
        policy.set_base(MIB);
        assert_eq!(policy.bound(99 * MIB), MIB, "the program's own threshold always holds");
    }

    #[test]
    fn a_cycle_raises_the_bound_and_idleness_lowers_it() {
        let policy = Retention::ZERO;
        policy.allocated(100 * MIB, 100 * MIB, 0);
        assert_eq!(policy.bound(0), BASE, "growth teaches nothing");
        policy.purged(88 * MIB, BASE);
        policy.allocated(88 * MIB, 100 * MIB, 0);
        assert_eq!(policy.bound(0), 100 * MIB);
        assert_eq!(policy.tick(2000, 100 * MIB), 100 * MIB, "used in this window");
        assert_eq!(policy.tick(3000, 100 * MIB), 100 * MIB, "the window is not over");
        assert_eq!(policy.tick(4000, 100 * MIB), 0);
        assert_eq!(policy.bound(0), BASE);
    }
}
