//! How much free memory stays, and for how long. Pure: it is told the time and what has happened.
//!
//! There is one budget for everything that is cached. What is over it goes back at once, but for a
//! leeway that spares a heap which only goes up and down a little. The budget rises only on
//! evidence that it is too small: pages that went back and were soon faulted in again, or blocks
//! that a cache had no room for and soon missed. It falls by whatever lies unused for the holding
//! time, which goes back too.

use crate::budget::{MAX_LENDABLE, MIN_LENDABLE};
use crate::os::plain::{Plain, zeroed_struct};
use crate::settings::PurgeDelay;

const MIB: usize = 1 << 20;

/// The part of the budget that is never lent to caches. With the least that is, it makes under a
/// sixth of a spike of 150 MiB.
const UNLENT: usize = 8 * MIB;
/// Free pages may pass the budget by this much. Once they have, the heap is taken to be draining,
/// and they are held to the budget itself until it has grown again by `REFILL`.
const LEEWAY: usize = 64 * MIB;
const REFILL: usize = 8 * MIB;
/// Set by the curve of sizes.
const HUGE_BLOCK: usize = 16 * MIB;
/// What may be cached beside a heap that is at its largest, apart from huge pages that are in use.
pub const AT_PEAK: usize = MIB;

pub const TICK_MS: u64 = 250;
/// The holding time, in ticks. It grows towards the longer one for a program that cycles slowly.
const MIN_HOLD: usize = 4;
const MAX_HOLD: usize = 14;
/// Pages that are faulted in within this many ticks of others going back are taken to be the same.
const MEMORY: usize = 12;
const HISTORY: usize = 16;
/// How often threads and depots give up what they are not using. That costs no page fault.
const CACHE_PERIOD_MS: u64 = 500;

zeroed_struct! {
    /// What happened in one tick.
    struct Slot {
        // The fewest free resident bytes, less those that have been ordered back since.
        unused: Plain<usize>,
        // Bytes that went back and have not been needed again, and the ticks that they had lain
        // unused.
        returned: Plain<usize>,
        waited: Plain<usize>,
    }
}

zeroed_struct! {
    pub struct Policy {
        // 0 for `Auto`, `u64::MAX` for `Never`, else the delay plus one.
        delay: Plain<u64>,
        // One more than the program's `M_TRIM_THRESHOLD`, or 0.
        threshold: Plain<usize>,
        // What the budget has risen by, for caches and for pages, and the holding time likewise.
        for_caches: Plain<usize>,
        for_pages: Plain<usize>,
        longer: Plain<usize>,
        // The most bytes that have been in use and in no cache.
        peak: Plain<usize>,
        // Growth of the peak whose faults are still to be reported.
        untold: Plain<usize>,
        // Bytes that have lately gone for the peak's sake, and how many more may now stay there.
        shed: Plain<usize>,
        for_peak: Plain<usize>,
        // While the heap is draining, the live bytes at which that ends; else 0.
        draining_below: Plain<usize>,
        // Bytes faulted in again lately, and bytes through the page allocator since the last tick.
        refaulted: Plain<usize>,
        traffic: Plain<usize>,
        // The real time of the last tick. The other times are by the program's clock: see `tick`.
        last_tick: Plain<u64>,
        clock: Plain<u64>,
        slot_started: Plain<u64>,
        caches_shrunk: Plain<u64>,
        swept: Plain<u64>,
        // The slots that have ended, and the fewest free resident bytes in the one that has not.
        ended: Plain<usize>,
        fewest: Plain<usize>,
        history: [Slot; HISTORY],
    }
}

/// What to do after the heap has taken pages.
#[derive(PartialEq, Eq, Debug)]
pub struct Growth {
    /// How far it has passed its peak.
    pub past_peak: usize,
    /// What is cached must not take the resident bytes past this, or it would add to the peak.
    pub ceiling: usize,
}

/// What to do after a tick.
#[derive(PartialEq, Eq, Debug, Default)]
pub struct Orders {
    /// Return this many free resident bytes, those freed longest ago.
    pub expired: usize,
    pub shrink_caches: bool,
    /// Start a pass over the pages inside slabs and spans.
    pub sweep: bool,
}

impl Policy {
    pub fn delay(&self) -> PurgeDelay {
        match self.delay.get() {
            0 => PurgeDelay::Auto,
            u64::MAX => PurgeDelay::Never,
            delay => PurgeDelay::After(delay - 1),
        }
    }

    pub fn set_delay(&self, delay: PurgeDelay) {
        self.delay.set(match delay {
            PurgeDelay::Auto => 0,
            PurgeDelay::After(ms) => ms.saturating_add(1),
            PurgeDelay::Never => u64::MAX,
        });
    }

    /// Has exactly this many free bytes stay, however long they lie unused; `usize::MAX` for all.
    pub fn set_threshold(&self, bytes: usize) {
        self.threshold.set(bytes.saturating_add(1));
    }

    fn threshold(&self) -> Option<usize> {
        let applies = self.delay() == PurgeDelay::Auto || self.threshold.get() == usize::MAX;
        self.threshold.get().checked_sub(1).filter(|_| applies)
    }

    fn is_automatic(&self) -> bool {
        self.delay() == PurgeDelay::Auto && self.threshold().is_none()
    }

    /// The part of the budget that caches may borrow.
    pub fn lendable(&self) -> usize {
        MIN_LENDABLE + self.for_caches.get()
    }

    pub fn budget(&self) -> usize {
        (UNLENT + MIN_LENDABLE)
            .saturating_add(self.for_caches.get())
            .saturating_add(self.for_pages.get())
    }

    pub fn is_draining(&self) -> bool {
        self.draining_below.get() != 0
    }

    /// Notes that there are more free pages than may stay, beside `live` bytes.
    pub fn overflowed(&self, live: usize) {
        self.draining_below.set(live + REFILL);
    }

    /// The most free resident bytes that may stay while caches have borrowed `lent`.
    pub fn keep(&self, lent: usize) -> usize {
        self.threshold().unwrap_or(match self.delay() {
            PurgeDelay::Auto if self.is_draining() => self.budget().saturating_sub(lent),
            PurgeDelay::Auto => self.budget().saturating_add(LEEWAY).saturating_sub(lent),
            PurgeDelay::After(0) => 0,
            _ => usize::MAX,
        })
    }

    /// The length of a slot of the history, and how many make up the holding time.
    fn slots(&self) -> (u64, usize) {
        match self.delay() {
            PurgeDelay::After(ms) => (ms.div_ceil(4).max(1), 4),
            _ => (TICK_MS, MIN_HOLD + self.longer.get().min(MAX_HOLD - MIN_HOLD)),
        }
    }

    pub fn holding_time_ms(&self) -> u64 {
        self.slots().0.saturating_mul(self.slots().1 as u64)
    }

    /// How long until `tick` is worth calling again.
    pub fn tick_period_ms(&self) -> u64 {
        if self.delay() == PurgeDelay::After(0) { TICK_MS } else { self.slots().0.min(TICK_MS) }
    }

    /// The slot that ended `ago` slots before the last one did.
    fn slot(&self, ago: usize) -> &Slot {
        &self.history[self.ended.get().wrapping_sub(ago) % HISTORY]
    }

    pub fn may_lend_more(&self) -> bool {
        self.lendable() < self.most_lendable()
    }

    /// Past a point, caches get no more than the program has had live at one time. Threads that
    /// take turns on a core could use more, but a pool would keep it all when it fell asleep.
    fn most_lendable(&self) -> usize {
        self.peak.get().clamp(4 * MIN_LENDABLE, MAX_LENDABLE)
    }

    /// Whether the heap is so nearly empty that what was learnt about its peak no longer applies.
    pub fn ends_a_phase(&self, live: usize) -> bool {
        live < self.peak.get() / 8 && self.for_peak.get() | self.shed.get() != 0
    }

    /// Whether `moved` need be told of traffic without faults, in a heap of `resident` bytes.
    pub fn wants_traffic(&self, resident: usize) -> bool {
        self.traffic.get() < (4 * MIB).max(resident / 4)
    }

    /// Notes that caches have missed `bytes` that they had had no room for.
    pub fn denied(&self, bytes: usize) {
        self.for_caches
            .set((self.for_caches.get() + bytes).min(self.most_lendable() - MIN_LENDABLE));
    }

    /// Notes `traffic` bytes through the page allocator, of which `faulted` were taken and not
    /// resident, leaving `live` in use and in no cache.
    pub fn moved(&self, traffic: usize, faulted: usize, live: usize) -> Option<Growth> {
        self.traffic.add(traffic);
        if live >= self.draining_below.get() {
            self.draining_below.set(0);
        }
        if self.ends_a_phase(live) {
            self.for_peak.set(0);
            self.shed.set(0);
        }
        let past_peak = live.saturating_sub(self.peak.get());
        self.peak.add(past_peak);
        // One thread may see the growth before the others have told of their faults.
        let growth = self.untold.get() + past_peak;
        self.untold.set(growth.saturating_sub(faulted).min(self.peak.get() / 16));
        let mut unexplained = faulted.saturating_sub(growth);
        // Free pages between small runs are seldom of use, and those between large ones often.
        let again = unexplained.min(self.shed.get());
        self.shed.sub(again);
        self.for_peak.add(if faulted >= MIB { 8 * again } else { again / 2 });
        if faulted >= MIB {
            self.missed_pages(again, faulted);
        }
        for ago in 0..MEMORY {
            let (slot, again) = (self.slot(ago), unexplained.min(self.slot(ago).returned.get()));
            if again == 0 {
                continue;
            }
            unexplained -= again;
            slot.returned.sub(again);
            self.refaulted.add(again);
            self.missed_pages(again, faulted);
            if self.refaulted.get() >= (4 * MIB).max(self.peak.get() / 8) {
                let hold = (ago + slot.waited.get() + 3).clamp(MIN_HOLD, MAX_HOLD);
                self.longer.set(self.longer.get().max(hold - MIN_HOLD));
            }
        }
        let ceiling = self.peak.get() + AT_PEAK + self.for_peak.get();
        (faulted > 0 && self.is_automatic()).then_some(Growth { past_peak, ceiling })
    }

    /// Raises the budget for `again` bytes that went back and were among `faulted` taken at once.
    fn missed_pages(&self, again: usize, faulted: usize) {
        // A few huge blocks can leave more free pages between them than they have ever had live.
        let most = if faulted >= HUGE_BLOCK { 2 * self.peak.get() } else { self.peak.get() };
        // By more than that, since the next round will not fall in just the same places.
        self.for_pages.add((3 * again).min(most.saturating_sub(self.for_pages.get())));
    }

    /// Notes that `bytes` have left the caches or the process for the peak's sake.
    pub fn shed(&self, bytes: usize) {
        self.shed.add(bytes);
    }

    /// Notes that `bytes` have gone back; `expired` if that was for lying unused.
    pub fn returned(&self, bytes: usize, expired: bool) {
        let slot = self.slot(0);
        if bytes > slot.returned.get() {
            slot.waited.set(if expired { self.slots().1 } else { 0 });
        }
        slot.returned.add(bytes);
    }

    /// Notes that the kernel has kept `bytes` (locked pages), so that we do not ask on every free.
    pub fn refused(&self, bytes: usize) {
        self.for_pages.set(self.for_pages.get().max(bytes));
    }

    /// Forgets the evidence, after the program has asked for everything to go back.
    pub fn reset(&self) {
        for count in [
            &self.for_caches,
            &self.for_pages,
            &self.for_peak,
            &self.longer,
            &self.refaulted,
            &self.fewest,
        ] {
            count.set(0);
        }
        self.history
            .iter()
            .for_each(|slot| [&slot.unused, &slot.returned].iter().for_each(|count| count.set(0)));
    }

    /// Lets time pass until `now`. `low_water` free resident bytes have been unused since the last
    /// call, and `used` bytes are in use.
    ///
    /// A pause straight after heavy traffic counts as one tick, however long it was. The call that
    /// ends it is likely to start the next round, and returning memory just then would be the worst
    /// time.
    pub fn tick(&self, now: u64, low_water: usize, used: usize) -> Orders {
        let was_busy =
            self.traffic.take() >= (4 * MIB).max((used + low_water) / 8) && self.is_automatic();
        let elapsed =
            if self.last_tick.get() == 0 { 0 } else { now.saturating_sub(self.last_tick.get()) };
        self.last_tick.set(now);
        self.clock.set(self.clock.get() + if was_busy { elapsed.min(TICK_MS) } else { elapsed });
        let is_due = |last: &Plain<u64>, period: u64| {
            let is_due = self.clock.get() - last.get() >= period;
            if is_due {
                last.set(self.clock.get());
            }
            is_due
        };
        let keeps_all = self.delay() == PurgeDelay::Never
            || self.threshold().is_some_and(|bytes| bytes >= used);
        // A page inside a run goes back at the second pass that finds it free.
        let sweep_period = if self.delay() == PurgeDelay::Auto {
            self.holding_time_ms() / 4 * 3
        } else {
            self.holding_time_ms().max(100)
        };
        Orders {
            expired: self.expire(low_water),
            shrink_caches: is_due(&self.caches_shrunk, CACHE_PERIOD_MS),
            sweep: !keeps_all && is_due(&self.swept, sweep_period),
        }
    }

    /// Ends the slots that are over, and says how many bytes have been unused for the holding time.
    fn expire(&self, low_water: usize) -> usize {
        let (slot_ms, hold) = self.slots();
        let over = (self.clock.get() - self.slot_started.get()) / slot_ms;
        let mut fewest = self.fewest.get().min(low_water);
        self.fewest.set(if over == 0 { fewest } else { usize::MAX });
        if over == 0 {
            return 0;
        }
        self.slot_started.set(self.clock.get());
        for _ in 0..over.min(HISTORY as u64) {
            // Pages that have stayed away show that the holding time need not have been so long.
            if self.slot(MEMORY - 1).returned.take() >= 4 * MIB {
                self.longer.set(self.longer.get().saturating_sub(1));
            }
            self.ended.add(1);
            self.slot(0).unused.set(core::mem::replace(&mut fewest, low_water));
            self.slot(0).returned.set(0);
            self.refaulted.set(self.refaulted.get() / 2);
            self.shed.set(self.shed.get() / 2);
            self.for_caches.sub(self.for_caches.get().div_ceil(8));
        }
        if self.delay() == PurgeDelay::Never || self.threshold().is_some() {
            return 0;
        }
        let expired = (0..hold).map(|ago| self.slot(ago).unused.get()).min().unwrap_or(0);
        self.history
            .iter()
            .for_each(|slot| slot.unused.set(slot.unused.get().saturating_sub(expired)));
        if expired > 0 {
            // What is past the peak may never have been filled, and then could never expire.
            self.for_pages.set(self.for_pages.get().min(self.peak.get()));
        }
        for learnt in [&self.for_pages, &self.for_peak] {
            learnt.set(learnt.get().saturating_sub(expired));
        }
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::plain::Zeroed;

    /// A heap that obeys the policy at once, under a made-up clock.
    struct Heap {
        policy: Policy,
        now: u64,
        used: usize,
        free: usize,
        low_water: usize,
    }

    impl Heap {
        fn new(delay: PurgeDelay) -> Heap {
            let mut heap = Heap { policy: Policy::ZERO, now: 1, used: 0, free: 0, low_water: 0 };
            heap.policy.set_delay(delay);
            heap.call_after(0);
            heap
        }

        fn purge(&mut self, bytes: usize, expired: bool) {
            self.free -= bytes;
            self.low_water = self.low_water.min(self.free);
            self.policy.returned(bytes, expired);
        }

        /// Says how many bytes were faulted in.
        fn take(&mut self, bytes: usize) -> usize {
            let faulted = bytes.saturating_sub(self.free);
            (self.used, self.free) = (self.used + bytes, self.free + faulted - bytes);
            self.low_water = self.low_water.min(self.free);
            self.policy.moved(bytes, faulted, self.used);
            faulted
        }

        fn give(&mut self, bytes: usize) {
            (self.used, self.free) = (self.used - bytes, self.free + bytes);
            self.policy.moved(bytes, 0, self.used);
            if self.free > self.policy.keep(0) {
                self.policy.overflowed(self.used);
                self.purge(self.free - self.policy.keep(0), false);
            }
        }

        fn round(&mut self, bytes: usize) -> usize {
            let faulted = self.take(bytes);
            self.give(bytes);
            faulted
        }

        fn call_after(&mut self, ms: u64) -> Orders {
            self.now += ms;
            let orders = self.policy.tick(self.now, self.low_water, self.used);
            self.low_water = self.free;
            self.purge(orders.expired, true);
            orders
        }

        fn trickle(&mut self, ms: u64) {
            (0..ms / TICK_MS).for_each(|_| _ = self.call_after(TICK_MS));
        }
    }

    const BASE: usize = UNLENT + MIN_LENDABLE;

    #[test]
    fn a_spike_goes_back_at_once_and_the_rest_after_the_holding_time() {
        let mut heap = Heap::new(PurgeDelay::Auto);
        for _ in 0..3 {
            heap.round(300 * MIB);
            heap.trickle(1000);
            assert_eq!(heap.free, BASE);
            heap.trickle(250);
            assert_eq!(heap.free, 0);
            heap.trickle(4000);
        }
    }

    #[test]
    fn a_small_swing_never_faults_again_even_after_a_spike() {
        let mut heap = Heap::new(PurgeDelay::Auto);
        heap.round(300 * MIB);
        heap.trickle(5000);
        assert_eq!([(); 3].map(|()| heap.round(80 * MIB)), [80 * MIB, 0, 0]);
    }

    #[test]
    fn a_cycle_faults_twice_and_goes_back_when_it_ends() {
        for pause in [0, 500, 1500, 2500] {
            let mut heap = Heap::new(PurgeDelay::Auto);
            let faults = [(); 6].map(|()| (heap.round(300 * MIB), heap.trickle(pause)).0);
            assert!(faults[1] > 0 && faults[2..] == [0; 4], "{pause}: {faults:?}");
            heap.trickle(4000);
            assert_eq!((heap.free, heap.policy.budget()), (0, BASE));
        }
    }

    #[test]
    fn a_pause_without_calls_does_not_break_a_cycle() {
        let mut heap = Heap::new(PurgeDelay::Auto);
        let faults = [(); 4].map(|()| (heap.round(100 * MIB), heap.call_after(60_000)).0);
        assert_eq!(faults[2..], [0; 2]);
        heap.call_after(5000);
        assert_eq!(heap.free, 0, "a second call with no round between is light traffic");
    }

    #[test]
    fn only_what_is_reused_stays() {
        let mut heap = Heap::new(PurgeDelay::Auto);
        heap.round(20 * MIB);
        let faults = [(); 20].map(|()| (heap.round(3 * MIB), heap.trickle(250)).0);
        assert_eq!((faults, heap.free), ([0; 20], 3 * MIB));
    }

    #[test]
    fn caches_borrow_from_the_same_budget_up_to_a_bound() {
        let mut heap = Heap::new(PurgeDelay::Auto);
        assert_eq!(heap.policy.keep(10 * MIB), BASE + LEEWAY - 10 * MIB);
        heap.policy.denied(1 << 40);
        assert_eq!(heap.policy.lendable(), 64 * MIB);
        heap.take(100 * MIB);
        heap.policy.denied(1 << 40);
        assert_eq!(heap.policy.lendable(), 100 * MIB);
        heap.take(1 << 40);
        heap.policy.denied(1 << 40);
        assert_eq!(heap.policy.lendable(), MAX_LENDABLE);
        heap.trickle(12_000);
        assert!(heap.policy.lendable() < MIN_LENDABLE + MIB);
    }

    #[test]
    fn caches_add_to_the_peak_only_as_far_as_that_saves_faults() {
        let (policy, ceiling) = (Policy::ZERO, 50 * MIB + AT_PEAK);
        assert_eq!(
            policy.moved(MIB, 50 * MIB, 50 * MIB),
            Some(Growth { past_peak: 50 * MIB, ceiling })
        );
        assert_eq!(policy.moved(MIB, MIB, 40 * MIB), Some(Growth { past_peak: 0, ceiling }));
        policy.shed(MIB);
        let ceilings = [40 * MIB, MIB].map(|live| policy.moved(MIB, MIB, live).unwrap().ceiling);
        assert_eq!(ceilings, [ceiling + 8 * MIB, ceiling]);
    }

    #[test]
    fn a_chosen_delay_is_kept_to() {
        for (delay, stays_for) in [(PurgeDelay::After(8000), 8000), (PurgeDelay::Never, 60_000)] {
            let mut heap = Heap::new(delay);
            heap.round(300 * MIB);
            heap.trickle(stays_for);
            assert_eq!(heap.free, 300 * MIB);
            heap.trickle(8000);
            assert_eq!(heap.free == 0, delay != PurgeDelay::Never);
        }
        let mut heap = Heap::new(PurgeDelay::After(0));
        heap.round(MIB);
        assert_eq!(heap.free, 0);
    }

    #[test]
    fn the_programs_threshold_stays_however_long() {
        for (threshold, kept) in [(40 * MIB, 40 * MIB), (usize::MAX, 300 * MIB)] {
            let mut heap = Heap::new(PurgeDelay::Auto);
            heap.policy.set_threshold(threshold);
            heap.round(300 * MIB);
            heap.trickle(60_000);
            assert_eq!((heap.free, heap.call_after(1000).sweep), (kept, false));
        }
    }

    #[test]
    fn only_huge_blocks_raise_the_budget_past_the_peak() {
        for (block, raised) in [(MIB, 100 * MIB), (32 * MIB, 200 * MIB)] {
            let policy: Policy = crate::os::plain::Zeroed::ZERO;
            policy.moved(100 * MIB, 100 * MIB, 100 * MIB);
            for _ in 0..200 {
                policy.returned(block, false);
                policy.moved(block, block, 100 * MIB);
            }
            assert_eq!(policy.budget(), BASE + raised);
        }
    }
}
