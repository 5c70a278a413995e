//! How much free memory stays, and for how long. Pure: it is told the time and what has happened.
//!
//! Three limits bound it: the *budget* for all that is cached, the part of that which is lent to
//! caches, and the *headroom* by which a growing heap may pass its peak of live bytes. Each starts
//! low, and rises only on *refaults*: bytes that it has evicted and that are soon missed. What lies
//! unused for the holding time goes back, and lowers them again. Free pages may pass the budget by
//! a leeway, until they overflow that too. What stays of a drained heap beyond the least budget and
//! the leeway is left for the kernel to take.

use super::limit::{Limit, MEMORY_MS};
use super::time::{Clock, LowWater, TICK_MS};
use crate::budget::{FIRM_LENDABLE, MAX_LENDABLE, MIN_LENDABLE};
use crate::settings::PurgeDelay;

const MIB: usize = 1 << 20;

/// Under a sixth of a spike of 150 MiB.
const LEAST_BUDGET: usize = MIN_LENDABLE + 8 * MIB;
const LEEWAY: usize = 64 * MIB;
/// The most that a drained heap keeps from the kernel. It has drained once it has fallen by as
/// much.
pub const FIRM: usize = LEAST_BUDGET + LEEWAY;
pub const LEAST_HEADROOM: usize = MIB;

/// The headroom is at most this many times the live bytes, so what was learnt about one phase's
/// peak is gone when the heap has nearly emptied.
pub const HEADROOM_PER_LIVE: usize = 4;

/// The holding time grows towards the longer one for a program that cycles slowly.
const MIN_HOLD_MS: u64 = 1000;
const MAX_HOLD_MS: u64 = MEMORY_MS - 2 * TICK_MS;

/// What a refault raises each limit by, in halves of itself. The next round will not fall in just
/// the same places, so the budget gains more.
const BUDGET_GAIN: usize = 6;
const LENDING_GAIN: usize = 2;
/// Free pages between small runs are seldom of use, and those between large ones often. Set by the
/// real programs' peaks, and by the `tensors` pattern.
const SMALL_HEADROOM_GAIN: usize = 1;
const LARGE_HEADROOM_GAIN: usize = 16;

/// Why memory has gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Budget,
    Peak,
    Age,
}

/// What the heap must keep to just now. Amounts are bytes, and `usize::MAX` is no bound.
#[derive(Clone, Copy)]
pub struct Terms {
    pub budget: usize,
    /// The most that free pages and loans may be together, or free pages alone unless
    /// `is_automatic`.
    pub most_free: usize,
    pub is_automatic: bool,
    /// Whether the program wants no page returned, at any time.
    pub keeps_all: bool,
    /// The most live bytes that the heap has had lately, and the headroom above the least.
    pub high: usize,
    pub headroom: usize,
    pub holding_ms: u64,
    /// The bytes in live blocks that the loans have been set for.
    pub allocated: usize,
}

impl Terms {
    /// Whether the free pages have overflowed the leeway.
    pub fn has_overflowed(&self) -> bool {
        self.is_automatic && self.most_free == self.budget
    }

    /// Whether a heap of `live` bytes has lately been much larger.
    pub fn is_draining(&self, live: usize) -> bool {
        is_draining(live, self.high)
    }
}

fn is_draining(live: usize, high: usize) -> bool {
    live + FIRM - 8 * MIB <= high
}

/// What to do after the heap has faulted pages in.
#[derive(PartialEq, Eq, Debug)]
pub struct Growth {
    pub is_new_peak: bool,
    /// What is cached must not take the resident bytes past this.
    pub ceiling: usize,
}

/// The heap at a tick, in bytes.
#[derive(Clone, Copy)]
pub struct Sample {
    /// In live blocks, in the pages that are in use and in no cache, and resident.
    pub allocated: usize,
    pub live: usize,
    pub resident: usize,
    /// Free pages that have not been needed since the last tick, and have not expired yet.
    pub unused: usize,
}

/// What to do after a tick.
#[derive(PartialEq, Eq, Debug, Default)]
pub struct Orders {
    /// Return this many free resident bytes, those freed longest ago.
    pub expired: usize,
    /// Start a pass over the pages inside slabs and spans.
    pub sweep: bool,
}

pub struct Policy {
    /// The user's choices. The second is `M_TRIM_THRESHOLD`: exactly so many free bytes stay.
    pub delay: PurgeDelay,
    pub threshold: Option<usize>,
    /// The soft limit has been passed.
    pub is_pressed: bool,
    pub cpus: usize,
    pages: Limit,
    loans: Limit,
    headroom: Limit,
    has_overflowed: bool,
    hold_ms: u64,
    /// The bytes in live blocks, and the fewest that there have lately been while loans were
    /// raised.
    allocated: usize,
    low: usize,
    /// The bytes of pages that are in use and in no cache: now, at most, and at most lately.
    live: usize,
    peak: usize,
    high: usize,
    clock: Clock,
    low_water: LowWater,
    swept_at: u64,
}

impl Policy {
    pub const START: Policy = Policy {
        delay: PurgeDelay::Auto,
        threshold: None,
        is_pressed: false,
        cpus: 1,
        pages: Limit::LEAST,
        loans: Limit::LEAST,
        headroom: Limit::LEAST,
        has_overflowed: false,
        hold_ms: MIN_HOLD_MS,
        allocated: 0,
        low: 0,
        live: 0,
        peak: 0,
        high: 0,
        clock: Clock::START,
        low_water: LowWater::NONE,
        swept_at: 0,
    };

    /// Forgets the evidence, after the program has asked for everything to go back.
    pub fn reset(&mut self) {
        let Policy { delay, threshold, is_pressed, cpus, peak, .. } = *self;
        *self = Policy { delay, threshold, is_pressed, cpus, peak, ..Policy::START };
    }

    /// The threshold, if it counts: a chosen delay comes before all but the wish to keep
    /// everything.
    fn kept_for_good(&self) -> Option<usize> {
        match self.delay {
            _ if self.is_pressed => None,
            PurgeDelay::Never => Some(usize::MAX),
            PurgeDelay::Auto => self.threshold,
            PurgeDelay::After(_) => self.threshold.filter(|&bytes| bytes == usize::MAX),
        }
    }

    pub fn terms(&self) -> Terms {
        let budget = LEAST_BUDGET - MIN_LENDABLE + self.lendable().0 + self.pages.raised();
        Terms {
            budget,
            most_free: self.kept_for_good().unwrap_or(match self.delay {
                PurgeDelay::Auto if self.has_overflowed => budget,
                PurgeDelay::Auto => budget + LEEWAY,
                PurgeDelay::After(0) => 0,
                _ => usize::MAX,
            }),
            is_automatic: self.delay == PurgeDelay::Auto && self.threshold.is_none(),
            keeps_all: self.kept_for_good() == Some(usize::MAX),
            high: self.high,
            allocated: self.allocated,
            headroom: self.headroom.raised(),
            holding_ms: if let PurgeDelay::After(ms) = self.delay { ms } else { self.hold_ms },
        }
    }

    pub fn is_draining(&self) -> bool {
        is_draining(self.live, self.high)
    }

    fn most_lendable(&self) -> usize {
        MAX_LENDABLE.max(self.cpus * MIN_LENDABLE)
    }

    /// The part of the budget that caches may borrow, and whether their misses could raise it.
    pub fn lendable(&self) -> (usize, bool) {
        if self.is_pressed {
            return (0, false);
        }
        // Cached blocks cannot be left for the kernel to take, so most need live ones beside them.
        // In a heap that drains, those that outlast each round do not count.
        let lasting = if self.is_draining() { self.low } else { 0 };
        let most = self.most_lendable().min(FIRM_LENDABLE + 2 * (self.allocated - lasting));
        let wanted = MIN_LENDABLE + self.loans.raised();
        (wanted.min(most), self.loans.ghosts() > 0 && wanted < self.most_lendable())
    }

    /// How long until `tick` is worth calling again.
    pub fn tick_period_ms(&self) -> u64 {
        match self.delay {
            PurgeDelay::After(ms @ 1..) => ms.div_ceil(4).min(TICK_MS),
            _ => TICK_MS,
        }
    }

    /// Notes that caches have `missed` bytes, and have then had no loan for `unlent` ones.
    pub fn caches_fell_short(&mut self, missed: usize, unlent: usize) {
        self.loans.missed(missed, LENDING_GAIN);
        self.loans.lower_to(self.most_lendable() - MIN_LENDABLE);
        self.loans.evicted(unlent, self.clock.now());
    }

    /// Notes that `allocated` bytes are in live blocks.
    pub fn counted(&mut self, allocated: usize) {
        self.allocated = allocated;
        self.low = if self.loans.raised() == 0 { allocated } else { self.low.min(allocated) };
    }

    /// Notes that the heap has `live` bytes in use and in no cache, after `faulted` were taken and
    /// not resident.
    pub fn resized(&mut self, live: usize, faulted: usize) -> Option<Growth> {
        let past_peak = live.saturating_sub(self.peak);
        (self.live, self.peak, self.high) = (live, self.peak.max(live), self.high.max(live));
        let below_peak = faulted.saturating_sub(past_peak);
        let is_large = faulted >= MIB;
        let shed = self
            .headroom
            .missed(below_peak, if is_large { LARGE_HEADROOM_GAIN } else { SMALL_HEADROOM_GAIN });
        self.headroom.lower_to(HEADROOM_PER_LIVE * live);
        if is_large {
            // The pages that the headroom is to keep must fit in the budget too.
            self.pages.evicted(shed, self.clock.now());
        }
        let refaults =
            self.pages.missed(if is_large { below_peak } else { below_peak - shed }, BUDGET_GAIN);
        // A few huge blocks can leave more free pages between them than they have ever had live.
        self.pages.lower_to(2 * self.peak);
        // A heap of steady size refaults now and then too, but is in no cycle.
        if refaults > 0 && self.clock.is_building(self.allocated) {
            self.hold_longer(refaults);
        }
        let ceiling = self.peak + LEAST_HEADROOM + self.headroom.raised();
        (faulted > 0 && self.terms().is_automatic)
            .then_some(Growth { is_new_peak: past_peak > 0, ceiling })
    }

    /// Moves the holding time towards one that would have kept `refaults` bytes. An eighth of the
    /// heap moves it all the way.
    fn hold_longer(&mut self, refaults: usize) {
        let wanted = (self.pages.age_of_ghosts(self.clock.now()) + 3 * TICK_MS).min(MAX_HOLD_MS);
        let whole = (self.peak / 8).max(4 * MIB).max(refaults) as u64;
        self.hold_ms += wanted.saturating_sub(self.hold_ms) * refaults as u64 / whole;
    }

    pub fn evicted(&mut self, bytes: usize, cause: Cause) {
        let now = self.clock.now();
        match cause {
            Cause::Budget => self.pages.evicted(bytes, now),
            Cause::Peak => self.headroom.evicted(bytes, now),
            Cause::Age => self.pages.evicted(bytes, now - self.hold_ms),
        }
    }

    /// Notes that the free pages have passed the leeway. It is gone for as long as there are
    /// ghosts.
    pub fn overflowed(&mut self) {
        self.has_overflowed = true;
    }

    /// Notes that the kernel may take all that it should, beside `live` bytes. More is offered only
    /// if the heap falls further, or rises and drains again, since reusing such pages has a cost.
    pub fn settled(&mut self, live: usize) {
        self.high = self.high.min(live + FIRM - 2 * MIB);
    }

    /// Lets time pass until `real`.
    pub fn tick(&mut self, real: u64, heap: Sample) -> Orders {
        let before = self.clock.now();
        self.counted(heap.allocated);
        self.clock.advance(real, heap.allocated, heap.resident.saturating_sub(heap.allocated));
        let now = self.clock.now();
        // An eighth for each tick.
        let faded = |bytes: usize| {
            bytes.div_ceil(8 * TICK_MS as usize) * (now - before).min(8 * TICK_MS) as usize
        };
        self.high =
            self.high.saturating_sub(faded(self.high.saturating_sub(heap.live))).max(heap.live);
        self.live = heap.live;
        self.low = self.allocated.min(self.low + faded(self.allocated - self.low));
        self.loans.lower_by(faded(self.loans.raised()));
        self.loans.forget_if_old(now);
        self.headroom.forget_if_old(now);
        if self.pages.forget_if_old(now) >= 4 * MIB {
            self.hold_ms = self.hold_ms.midpoint(MIN_HOLD_MS);
        }
        self.has_overflowed &= self.pages.ghosts() > 0;

        // A page inside a run goes back at the second pass that finds it free.
        let (slot_ms, slots, sweep_ms) = match self.delay {
            PurgeDelay::After(ms) => (ms.div_ceil(4).max(1), 4, ms.max(100)),
            _ => (TICK_MS, (self.hold_ms / TICK_MS) as usize, self.hold_ms / 4 * 3),
        };
        let expired = self.low_water.expire(now, heap.unused, slot_ms, slots);
        let expired = if self.kept_for_good().is_some() { 0 } else { expired };
        self.pages.lower_by(expired * BUDGET_GAIN / 2);
        self.headroom.lower_by(expired);
        let sweep = now - self.swept_at >= sweep_ms
            && self.kept_for_good().is_none_or(|bytes| bytes < heap.live);
        if sweep {
            self.swept_at = now;
        }
        Orders { expired, sweep }
    }
}

#[cfg(test)]
mod tests;
