//! Made-up traffic through the policy.

use super::*;

/// A heap that keeps to the policy at once, under a made-up clock.
struct Heap {
    policy: Policy,
    now: u64,
    used: usize,
    free: usize,
    low_water: usize,
}

impl Heap {
    fn new(delay: PurgeDelay) -> Heap {
        let policy = Policy { delay, ..Policy::START };
        let mut heap = Heap { policy, now: 100_000, used: 0, free: 0, low_water: 0 };
        heap.call_after(0);
        heap
    }

    fn purge(&mut self, bytes: usize, cause: Cause) {
        self.free -= bytes;
        self.low_water = self.low_water.min(self.free);
        self.policy.evicted(bytes, cause);
    }

    /// Says how many bytes were faulted in.
    fn take(&mut self, bytes: usize) -> usize {
        let faulted = bytes.saturating_sub(self.free);
        (self.used, self.free) = (self.used + bytes, self.free + faulted - bytes);
        self.low_water = self.low_water.min(self.free);
        self.policy.counted(self.used);
        self.policy.resized(self.used, faulted);
        faulted
    }

    fn give(&mut self, bytes: usize) {
        (self.used, self.free) = (self.used - bytes, self.free + bytes);
        if self.free > self.policy.terms().most_free {
            self.policy.overflowed();
            self.purge(self.free - self.policy.terms().most_free, Cause::Budget);
        }
    }

    fn round(&mut self, bytes: usize) -> usize {
        let faulted = self.take(bytes);
        self.give(bytes);
        faulted
    }

    fn call_after(&mut self, ms: u64) -> Orders {
        self.now = self.now.wrapping_add(ms);
        let (allocated, resident) = (self.used, self.used + self.free);
        let heap = Sample { allocated, live: allocated, resident, unused: self.low_water };
        let orders = self.policy.tick(self.now, heap);
        self.low_water = self.free;
        self.purge(orders.expired, Cause::Age);
        orders
    }

    fn trickle(&mut self, ms: u64) {
        (0..ms / TICK_MS).for_each(|_| _ = self.call_after(TICK_MS));
    }
}

const BASE: usize = 24 * MIB;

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
        assert_eq!((heap.free, heap.policy.terms().budget), (0, BASE));
    }
}

#[test]
fn a_pause_without_calls_does_not_break_a_cycle() {
    let mut heap = Heap::new(PurgeDelay::Auto);
    let faults = [(); 4].map(|()| {
        let faulted = heap.take(100 * MIB);
        heap.call_after(TICK_MS);
        heap.give(100 * MIB);
        heap.call_after(60_000);
        faulted
    });
    assert_eq!(faults[2..], [0; 2]);
    heap.call_after(5000);
    assert_eq!(heap.free, 0, "a second call with no round between is light traffic");
}

#[test]
fn a_slow_machine_takes_the_faults_of_a_quick_one() {
    let faults = [2, 12, 40].map(|ticks: usize| {
        let (mut heap, step) = (Heap::new(PurgeDelay::Auto), 240 * MIB / ticks);
        let round = |()| {
            let faulted =
                (0..ticks).map(|_| (heap.take(step), heap.call_after(TICK_MS)).0).sum::<usize>();
            (0..ticks).for_each(|_| _ = (heap.give(step), heap.call_after(TICK_MS)));
            faulted
        };
        [(); 5].map(round)[2..].iter().sum::<usize>()
    });
    assert_eq!(faults, [0; 3]);
}

#[test]
fn only_a_cycle_lengthens_the_holding_time() {
    let holding = [0, 100 * MIB].map(|rebuilt| {
        let mut heap = Heap::new(PurgeDelay::Auto);
        heap.take(200 * MIB);
        heap.give(100 * MIB);
        heap.trickle(2500);
        heap.policy.counted(100 * MIB + rebuilt);
        heap.policy.resized(200 * MIB, 100 * MIB);
        heap.policy.terms().holding_ms
    });
    assert!(holding[0] == MIN_HOLD_MS && holding[1] > 2500, "{holding:?}");
}

#[test]
fn a_clock_that_steps_back_delays_nothing_for_long() {
    let mut heap = Heap::new(PurgeDelay::Auto);
    heap.round(50 * MIB);
    heap.call_after(90_000u64.wrapping_neg());
    heap.trickle(1250);
    assert_eq!(heap.free, 0);
}

#[test]
fn only_what_is_reused_stays() {
    let mut heap = Heap::new(PurgeDelay::Auto);
    heap.round(20 * MIB);
    let faults = [(); 20].map(|()| (heap.round(3 * MIB), heap.trickle(250)).0);
    assert_eq!((faults, heap.free), ([0; 20], 3 * MIB));
}

#[test]
fn caches_borrow_more_only_for_refaults_and_beside_live_data() {
    let mut heap = Heap::new(PurgeDelay::Auto);
    heap.policy.caches_fell_short(1 << 30, 1 << 30);
    assert_eq!(heap.policy.lendable(), (MIN_LENDABLE, true));
    heap.policy.caches_fell_short(1 << 30, 0);
    let lendable = [0, 30 * MIB, 1 << 40]
        .map(|bytes| (heap.policy.counted(bytes), heap.policy.lendable().0).1);
    assert_eq!(lendable, [40 * MIB, 100 * MIB, MAX_LENDABLE]);
    heap.policy.cpus = 64;
    (0..2).for_each(|_| heap.policy.caches_fell_short(1 << 30, 1 << 30));
    assert_eq!(heap.policy.lendable().0, 1024 * MIB);
    heap.policy.counted(0);
    assert_eq!(heap.policy.terms().budget, 48 * MIB, "what may not be lent keeps no free pages");
    heap.trickle(15_000);
    assert!(heap.policy.lendable().0 < MIN_LENDABLE + MIB);
}

#[test]
fn caches_add_to_the_peak_only_as_far_as_that_saves_faults() {
    let (mut policy, ceiling) = (Policy::START, 51 * MIB);
    assert_eq!(policy.resized(50 * MIB, 50 * MIB), Some(Growth { is_new_peak: true, ceiling }));
    assert_eq!(policy.resized(40 * MIB, MIB), Some(Growth { is_new_peak: false, ceiling }));
    policy.evicted(MIB, Cause::Peak);
    let ceilings = [40 * MIB, 0].map(|live| policy.resized(live, MIB).unwrap().ceiling);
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
        heap.policy.threshold = Some(threshold);
        heap.round(300 * MIB);
        heap.trickle(60_000);
        assert_eq!((heap.free, heap.call_after(1000).sweep), (kept, false));
    }
}

#[test]
fn the_budget_rises_to_twice_the_peak_at_most() {
    let mut policy = Policy::START;
    policy.resized(100 * MIB, 100 * MIB);
    for _ in 0..200 {
        policy.evicted(32 * MIB, Cause::Budget);
        policy.resized(100 * MIB, 32 * MIB);
    }
    assert_eq!(policy.terms().budget, BASE + 200 * MIB);
}
