//! Shrinking threads' caches. A thread that is running is asked to do that itself, when it next
//! looks at the clock. The record of one that is not is taken from it for a moment.

use super::shrinkers::next_pass;
use crate::os::sys::{self, grace_period};
use crate::thread::Thread;

/// The most records, slabs and blocks in one piece of work. They keep it to about a millisecond.
const RECORDS: usize = 32;
const SLABS: usize = 512;
const BLOCKS: usize = 2048;
/// A busy thread empties its magazines only in one pass of this many, since it fills them again.
const BUSY_PASSES: usize = 4;

/// Notes which threads have not looked at the clock since the last time, of those that `matters`
/// picks. The others get the number of a new pass through `order`.
pub fn survey(me: &Thread, matters: impl Fn(&Thread) -> bool, order: impl Fn(&Thread, u32)) {
    let pass = next_pass();
    for thread in Thread::all().filter(|thread| thread.has_caches.get() && matters(thread)) {
        let looks = thread.looks.get();
        if looks == thread.seen_looks.get() && !thread.is(me) {
            thread.is_dormant.set(true);
        } else {
            thread.seen_looks.set(looks);
            order(thread, pass);
        }
    }
}

/// Empties some of the records that a survey found dormant, as far as one piece of work goes. False
/// if there were none.
pub fn empty_dormant(me: &Thread) -> bool {
    let mut dormant = Thread::all().filter(|thread| thread.is_dormant.get());
    empty_some(me, &mut dormant, SLABS, BLOCKS)
}

/// Empties the caches of all other threads. A busy one may be in a call at each of a few tries, and
/// is then asked to do it itself.
pub fn empty_others(me: &Thread) {
    const TRIES: usize = 4;
    Thread::all().for_each(|thread| thread.is_wanted.set(thread.has_caches.get()));
    for tries_left in (0..TRIES).rev() {
        let mut wanted = Thread::all().filter(|thread| thread.is_wanted.get());
        while empty_some(me, &mut wanted, usize::MAX, usize::MAX) {}
        if tries_left == 0 || !Thread::all().any(|thread| thread.is_wanted.get() && !thread.is(me))
        {
            break;
        }
        sys::sleep_us(200);
    }
}

/// Takes the next few of `threads` from their owners, and empties them of up to `slabs` partial
/// slabs and `blocks` blocks in all. False if there were none.
fn empty_some(
    me: &Thread,
    threads: &mut dyn Iterator<Item = &'static Thread>,
    slabs: usize,
    blocks: usize,
) -> bool {
    let mut held = [None; RECORDS];
    let asked = threads.filter(|thread| {
        thread.is_dormant.set(false);
        !thread.is(me) && thread.reach.ask(me.ticket())
    });
    let count = held.iter_mut().zip(asked).map(|(slot, thread)| *slot = Some(thread)).count();
    if count == 0 {
        return false;
    }
    grace_period();
    held.iter_mut().for_each(|slot| *slot = slot.filter(|thread| thread.reach.seize(me.ticket())));
    let held = || held.iter().flatten();
    if held().map(|thread| thread.slub.shut(slabs / count)).sum::<usize>() > 0 {
        grace_period();
    }
    for thread in held() {
        let is_empty = thread.slub.take_shut() & thread.flush_all_but_slub(blocks / count);
        thread.has_caches.set(!is_empty);
        thread.is_dormant.set(!is_empty);
        thread.is_wanted.set(!is_empty);
        thread.look_soon();
        thread.reach.release();
    }
    true
}

/// Does a piece of what reclaimers have asked of the calling thread.
#[inline]
pub fn obey(me: &Thread) {
    if me.aging_pass.get() | me.sharing_pass.get() != 0 || me.is_wanted.get() {
        obey_now(me);
    }
}

#[inline(never)]
fn obey_now(me: &Thread) {
    if me.is_wanted.get() {
        me.is_wanted.set(false);
        me.flush();
    }
    if me.sharing_pass.get() != 0 && me.slub.drain_shared_partials(me.sharing_pass.get(), SLABS) {
        me.sharing_pass.set(0);
    }
    let pass = me.aging_pass.get();
    if pass == 0 {
        return;
    }
    if me.aged_pass.get() != pass {
        me.aged_pass.set(pass);
        me.agings.add(1);
        me.slub.drain_unused_actives();
        if me.is_keeping_vigil() || me.agings.get().is_multiple_of(BUSY_PASSES) {
            me.bytes_to_age.set(me.magazines.cached());
            me.slub.shrink_spares(usize::MAX);
            me.flush_arrays_and_chunks();
        }
    }
    // A thread that calls seldom must get further with each call.
    let pieces = if me.is_keeping_vigil() { 8 } else { 1 };
    let gone = me.magazines.shrink(me.bytes_to_age.get(), pieces * BLOCKS);
    me.bytes_to_age.set(if gone == 0 { 0 } else { me.bytes_to_age.get().saturating_sub(gone) });
    if me.slub.drain_unused_partials(pass, pieces * SLABS) && me.bytes_to_age.get() == 0 {
        me.aging_pass.set(0);
    }
}
