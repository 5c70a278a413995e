//! The process's one policy, and the copy of its terms that threads read without its lock.

use super::policy::{Cause, Policy, Terms};
use crate::budget::BUDGET;
use crate::os::lock::Mutex;
use crate::os::notes::notes;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::single_threaded;
use crate::page;
use crate::settings::{LIVE, PurgeDelay};
use crate::thread::Thread;
use once_cell::race::OnceRef;

/// A thread reports to the policy once it has faulted in or moved this many bytes. It may move more
/// where a report has to read the counts of many arenas.
pub const REPORT_BYTES: usize = 256 << 10;

zeroed_struct! {
    /// What the policy has last said, as in `Terms`. Only `with_policy` writes it.
    #[repr(align(64))]
    pub struct Reclaimer {
        report_bytes: Plain<usize>,
        budget: Plain<usize>,
        most_free: Plain<usize>,
        high: Plain<usize>,
        headroom: Plain<usize>,
        holding_ms: Plain<u64>,
        allocated: Plain<usize>,
        is_automatic: Plain<bool>,
        keeps_all: Plain<bool>,
        delay: Plain<u64>,
        // Statistics: free pages returned for being over a limit, and for lying unused.
        over_budget: Plain<usize>,
        unused: Plain<usize>,
    }
}

pub static RECLAIMER: Reclaimer = Zeroed::ZERO;
static POLICY: Mutex<Policy> = Mutex::new(Policy::START);
static ON_GROWTH: OnceRef<'static, fn(&Thread)> = OnceRef::new();

/// Writes only what has changed, since every thread reads these words.
fn update<T: crate::os::plain::Scalar + PartialEq>(cell: &Plain<T>, value: T) {
    if cell.get() != value {
        cell.set(value);
    }
}

impl Reclaimer {
    pub fn terms(&self) -> Terms {
        Terms {
            budget: self.budget.get(),
            most_free: self.most_free.get(),
            is_automatic: self.is_automatic.get(),
            keeps_all: self.keeps_all.get(),
            high: self.high.get(),
            allocated: self.allocated.get(),
            headroom: self.headroom.get(),
            holding_ms: self.holding_ms.get(),
        }
    }

    /// The bytes of free pages that have gone back for being over a limit, and for lying unused.
    pub fn returned(&self) -> (usize, usize) {
        (self.over_budget.get(), self.unused.get())
    }

    #[inline(always)]
    pub(super) fn report_bytes(&self) -> usize {
        self.report_bytes.get()
    }

    fn publish(&self, policy: &Policy) {
        let terms = policy.terms();
        let (lendable, is_short) = policy.lendable();
        BUDGET.set_terms(lendable, is_short);
        // What is unreported when a spike has been freed may stay for good.
        let crowding = if policy.is_draining() { 1 } else { page::crowding() };
        update(
            &self.report_bytes,
            if terms.most_free < 4 * REPORT_BYTES { 1 } else { REPORT_BYTES * crowding },
        );
        update(&self.budget, terms.budget);
        update(&self.most_free, terms.most_free);
        update(&self.high, terms.high);
        update(&self.allocated, terms.allocated);
        update(&self.headroom, terms.headroom);
        update(&self.holding_ms, terms.holding_ms);
        update(&self.is_automatic, terms.is_automatic);
        update(&self.keeps_all, terms.keeps_all);
        update(&self.delay, policy.delay.to_word());
    }
}

/// For a thread that is inside, or is starting the allocator.
pub(super) fn with_policy<T>(change: impl FnOnce(&mut Policy) -> T) -> T {
    notes().central_writes.add(usize::from(!single_threaded()));
    POLICY.with(|policy| {
        let result = change(policy);
        RECLAIMER.publish(policy);
        result
    })
}

/// Tells the policy and the statistics of free pages that have gone back.
pub(super) fn purged(bytes: usize, cause: Cause) {
    with_policy(|policy| {
        policy.evicted(bytes, cause);
        (if cause == Cause::Age { &RECLAIMER.unused } else { &RECLAIMER.over_budget }).add(bytes);
    });
}

fn choose(choice: impl FnOnce(&mut Policy)) {
    with_policy(choice);
    page::keep_pages(RECLAIMER.terms().keeps_all);
}

pub fn set_up() {
    choose(|policy| (policy.delay, policy.cpus) = (LIVE.delay(), page::cpus()));
}

pub fn purge_delay() -> PurgeDelay {
    PurgeDelay::from_word(RECLAIMER.delay.get())
}

pub fn set_purge_delay(_inside: &Thread, delay: PurgeDelay) {
    choose(|policy| {
        LIVE.purge_delay.set(delay.to_word());
        policy.delay = LIVE.delay();
    });
}

/// Has nothing kept, whatever the user and the program have chosen, or ends that.
pub fn set_pressed(_inside: &Thread, is_pressed: bool) {
    choose(|policy| {
        LIVE.is_pressed.set(is_pressed.into());
        (policy.delay, policy.is_pressed) = (LIVE.delay(), is_pressed);
        // The refaults of that time are no evidence.
        policy.reset();
    });
}

/// Has exactly this many free bytes stay, however long they lie unused; `usize::MAX` for all.
pub fn set_threshold(_inside: &Thread, bytes: usize) {
    choose(|policy| policy.threshold = Some(bytes));
}

/// Has `observer` called whenever the heap has grown by a few percent, and twice a second. Its
/// thread is inside.
pub fn on_growth(observer: &'static fn(&Thread)) {
    _ = ON_GROWTH.set(observer);
}

pub(super) fn tell_observer(me: &Thread) {
    if let Some(observer) = ON_GROWTH.get() {
        observer(me);
    }
}
