//! What the lower layers note about the calling thread, for the reclaimer and the statistics. The
//! notes are in the thread's record, so writing them touches nothing shared.

use super::arch::{tls_get, tls_set};
use super::plain::{Plain, Zeroed, zeroed_struct};
use super::tls::NOTES;

zeroed_struct! {
    /// Only its thread writes it.
    pub struct Notes {
        // The number of its record, from 1.
        pub number: Plain<usize>,
        // Calls until the thread next looks at the clock; it does so once this is negative.
        pub calls_left: Plain<usize>,
        // Since the thread last told the reclaimer, the bytes that it has: taken from the page
        // allocator; of those, had to fault in; given back; freed into other threads' slabs; had
        // no loan for in a cache; missed in a cache; and borrowed beyond what is firm.
        pub taken: Plain<usize>,
        pub faulted: Plain<usize>,
        pub freed: Plain<usize>,
        pub stranded: Plain<usize>,
        pub unlent: Plain<usize>,
        pub missed: Plain<usize>,
        pub borrowed: Plain<usize>,
        // About how many bytes its frees have made free pages or partial slabs of, since it last
        // looked at the clock in an allocation.
        pub loosened: Plain<usize>,
        // Inside the allocator, but asleep on a lock. `fork` wants to know.
        pub asleep: Plain<bool>,
        // Which of the page allocator's shards the thread tries first.
        pub shard: Plain<u8>,
        // The arena in which it next looks for resident pages.
        pub arena_hand: Plain<u8>,
        // Bytes inside slabs and spans that it has made not resident, less those that it has put to
        // use again. Wraps.
        pub absent: Plain<usize>,
        // Bytes inside slabs and spans that it has returned to the system.
        pub returned: Plain<usize>,
        // Locks taken, those of them that were held by another thread, and atomic writes to other
        // words that threads share.
        pub locks: Plain<usize>,
        pub waits: Plain<usize>,
        pub shared_writes: Plain<usize>,
        // Those of these locks and words that are not one of a set of shards.
        pub central_writes: Plain<usize>,
    }
}

impl Notes {
    /// Counts an atomic write to a word of which the process has just one.
    #[inline]
    pub fn count_central_write(&self) {
        self.shared_writes.add(1);
        self.central_writes.add(1);
    }

    /// Runs `work`, and does not count what it frees as the thread's own traffic.
    #[inline]
    pub fn unnoted<T>(&self, work: impl FnOnce() -> T) -> T {
        let counts = [&self.freed, &self.stranded, &self.unlent, &self.borrowed];
        let before = counts.map(Plain::get);
        let result = work();
        counts.into_iter().zip(before).for_each(|(count, value)| count.set(value));
        result
    }
}

/// Stands in for threads without a record. Nothing relies on what it holds.
pub static NOBODYS: Notes = Zeroed::ZERO;

/// The calling thread's notes.
#[inline(always)]
pub fn notes() -> &'static Notes {
    // SAFETY: the word starts as the address of `NOBODYS`, and `write_to` stores static references.
    unsafe { (tls_get::<NOTES>() as *const Notes).as_ref().unwrap_unchecked() }
}

/// Has the calling thread write to `notes` from now on.
pub fn write_to(notes: &'static Notes) {
    // SAFETY: see `notes`.
    unsafe { tls_set::<NOTES>(notes as *const Notes as usize) }
}
