//! Shrinking other threads' caches. One pass asks for each record on the roll. An owner that runs
//! takes it back and shrinks its caches itself; if the next pass finds it still asked for, the
//! reclaimer holds it for a moment.

use super::aging::{BLOCKS, SLABS};
use super::pages;
use super::slice::{PIECE_US, Slice};
use super::terms::RECLAIMER;
use crate::os::fence::{HeavyFence, WAIT_US};
use crate::page;
use crate::thread::roll::{self, Enrolled};
use crate::thread::{Reason, Thread};

/// The most records that are held at once, and the most that one piece of work asks for.
const HELD: usize = 16;
const ASKED: usize = 128;
/// The partial slabs that the held records give up in one piece of work, and how long that may take
/// with both fences.
const HELD_SLABS: usize = 4 * SLABS;
const HOLDING_US: u64 = 2 * WAIT_US + 2 * PIECE_US;
/// A record with less than this is left alone for so long. It would cost a quiet
/// connection's thread more to refill its caches after each request than to serve that.
const LITTLE: usize = 256 << 10;
const LITTLE_STAYS_MS: u64 = 3000;

/// Pressure concerns any record with more partial slabs than this.
const MANY_SLABS: usize = 64;

/// What has called for a pass, from the weakest up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// Much has been freed to slabs whose owners may never look at them again.
    RemoteFrees = 1,
    /// The heap has had to grow, or to return pages.
    Pressure,
    Time,
}

/// Whether the heap is draining, and has had more free pages than it may keep.
pub fn is_after_spike() -> bool {
    let terms = RECLAIMER.terms();
    terms.has_overflowed() && terms.is_draining(pages::live(page::usage()))
}

impl Occasion {
    /// The least bytes in a record that pressure concerns. A thread that is only waiting for a CPU
    /// seems to sleep too, so a few blocks are worth taking only where they keep a spike's pages.
    fn least_bytes(self) -> usize {
        match self {
            _ if is_after_spike() => LITTLE / 4,
            Occasion::RemoteFrees => usize::MAX,
            _ => 4 * LITTLE,
        }
    }
}

/// Why a record is still on the roll.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Left {
    /// Its owner has come back.
    InUse,
    Slabs,
    Blocks,
}

/// Records that have been asked for, and whose owners have stayed away.
#[derive(Default)]
pub struct Batch([Option<&'static Enrolled>; HELD]);

impl Batch {
    fn iter(&self) -> impl Iterator<Item = &'static Enrolled> {
        self.0.iter().flatten().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0[0].is_none()
    }

    pub fn is_full(&self) -> bool {
        self.0[HELD - 1].is_some()
    }

    pub fn add(&mut self, thread: &'static Enrolled) {
        self.0[self.iter().count()] = Some(thread);
    }

    /// Holds the records whose owners are still away, and has `empty` take their caches once their
    /// claims have been shut for up to `slabs` partial slabs in all. It says whether none are left.
    /// The others go to `unfinished`.
    pub fn drain(
        mut self,
        me: &Thread,
        fence: HeavyFence,
        slabs: usize,
        mut empty: impl FnMut(&Thread) -> bool,
        mut unfinished: impl FnMut(&'static Enrolled, Left),
    ) {
        let Some(last_asked) = self.iter().map(Enrolled::asked_at_us).max() else { return };
        fence.pass_since(last_asked);
        for slot in &mut self.0 {
            match slot.take_if(|thread| !thread.reach.hold(me.ticket())) {
                Some(thread) if thread.reach.is_lost() => thread.strike_off(),
                Some(thread) => unfinished(thread, Left::InUse),
                None => {}
            }
        }
        let each = slabs / self.iter().count().max(1);
        if self.iter().map(|thread| thread.slub.shut(each)).sum::<usize>() > 0 {
            fence.pass();
        }
        for thread in self.iter() {
            let has_slabs = !thread.slub.take_shut();
            let is_empty = empty(thread) && !has_slabs;
            thread.fold();
            if is_empty {
                thread.strike_off();
            }
            thread.reach.park();
            if !is_empty {
                unfinished(thread, if has_slabs { Left::Slabs } else { Left::Blocks });
            }
        }
    }
}

/// Asks for the record, if `reason` concerns it, and says whether it is time to hold it.
/// Pressure concerns one with `least` bytes or more.
fn is_to_be_held(thread: &Enrolled, reason: Reason, least: usize) -> bool {
    // A few blocks that are left can keep many pages.
    if thread.reach.is_parked() {
        return true;
    }
    let bytes = thread.reclaimable();
    if reason == Reason::Age {
        return thread.ask(reason).is_some_and(|away| away >= LITTLE_STAYS_MS || bytes >= LITTLE);
    }
    (bytes >= least || thread.slub.partial_slabs() > MANY_SLABS) && thread.ask(reason).is_some()
}

/// Does a piece of the pass that `roll::begin_pass` has begun. `None` if `slice` has no room for
/// one, and otherwise whether the pass has ended.
pub fn step(me: &Thread, occasion: Occasion, fence: HeavyFence, slice: &mut Slice) -> Option<bool> {
    if !slice.has_room_for(HOLDING_US) {
        return None;
    }
    let reason = if occasion == Occasion::Time { Reason::Age } else { Reason::Pressure };
    let least = occasion.least_bytes();
    let (mut batch, mut has_ended) = (Batch::default(), false);
    for _ in 0..ASKED {
        let Some(thread) = roll::take_next() else {
            has_ended = true;
            break;
        };
        thread.fold();
        if is_to_be_held(thread, reason, least) && !thread.is(me) {
            batch.add(thread);
        } else {
            thread.put_back();
        }
        if batch.is_full() {
            break;
        }
    }
    // Releasing a block writes to its page, which a child of `fork` would have to copy.
    let keeps_blocks = |thread: &Thread| reason == Reason::Age && thread.is_inherited();
    let empty = |thread: &Thread| {
        while !keeps_blocks(thread) && slice.has_room_for(PIECE_US) {
            if thread.flush_all_but_slub(BLOCKS) {
                return true;
            }
        }
        false
    };
    batch.drain(me, fence, HELD_SLABS, empty, |thread, left| {
        if left == Left::Slabs || left == Left::Blocks && !keeps_blocks(thread) {
            has_ended = false;
            thread.put_back_unfinished();
        } else {
            thread.put_back();
        }
    });
    Some(has_ended)
}
