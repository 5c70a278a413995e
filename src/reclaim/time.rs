//! The program's own time, and what has lain unused through it. Pure.

use core::cmp::Ordering;

pub const TICK_MS: u64 = 250;
/// While data is being built or torn down, this many ticks count as one.
const SLOWDOWN: u64 = 8;
/// That is, while the live bytes change in each tick by this much, and by this share of the free.
const LEAST_CHANGE: usize = 1 << 20;
const SHARE_OF_FREE: usize = 64;

/// Runs with the real clock, but slowly while the live bytes keep rising or keep falling. On a
/// loaded machine a rebuild takes longer, and its pages would otherwise go back just before it
/// needs them.
pub struct Clock {
    now: u64,
    real: Option<u64>,
    /// At the last tick: the live bytes, and which way they had gone.
    allocated: usize,
    trend: Ordering,
}

impl Clock {
    pub const START: Clock =
        Clock { now: 1 << 20, real: None, allocated: 0, trend: Ordering::Equal };

    pub fn now(&self) -> u64 {
        self.now
    }

    /// Whether data is being built, now that `allocated` bytes are live.
    pub fn is_building(&self, allocated: usize) -> bool {
        let step = if self.trend == Ordering::Greater { 1 } else { 8 };
        allocated >= self.allocated + step * LEAST_CHANGE
    }

    /// Lets time pass until `real`, which may have stepped back.
    pub fn advance(&mut self, real: u64, allocated: usize, free: usize) {
        let elapsed = self.real.replace(real).map_or(0, |last| real.saturating_sub(last));
        let has_changed =
            allocated.abs_diff(self.allocated) >= LEAST_CHANGE.max(free / SHARE_OF_FREE);
        let trend = if has_changed { allocated.cmp(&self.allocated) } else { Ordering::Equal };
        self.now += match trend {
            Ordering::Equal => elapsed,
            _ if trend == self.trend => elapsed.min(TICK_MS) / SLOWDOWN,
            // The call that ends a pause after work is likely to start the next round.
            _ => elapsed.min(TICK_MS),
        };
        (self.allocated, self.trend) = (allocated, trend);
    }
}

const SLOTS: usize = 16;

/// The low-water marks of the free pages in the last few slots of time.
pub struct LowWater {
    /// Newest first. The first slot has not ended.
    marks: [usize; SLOTS],
    slot_began: u64,
}

impl LowWater {
    pub const NONE: LowWater = LowWater { marks: [0; SLOTS], slot_began: 0 };

    /// Notes that `unused` bytes have not been needed since the last call. Takes out, and gives,
    /// those that have not been needed for `slots` slots of `slot_ms`.
    pub fn expire(&mut self, now: u64, unused: usize, slot_ms: u64, slots: usize) -> usize {
        self.marks[0] = self.marks[0].min(unused);
        let ended = ((now - self.slot_began) / slot_ms).min(SLOTS as u64 - 1) as usize;
        if ended == 0 {
            return 0;
        }
        self.slot_began = now;
        self.marks.copy_within(..SLOTS - ended, ended);
        self.marks[..ended].fill(unused);
        self.marks[0] = usize::MAX;
        let expired = self.marks[1..].iter().take(slots).copied().min().unwrap_or(0);
        self.marks[1..].iter_mut().for_each(|mark| *mark = mark.saturating_sub(expired));
        expired
    }
}
