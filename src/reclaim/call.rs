//! What the end of a program's call does for the reclaimer.

use super::slice::Slice;
use super::{aging, background, direct, errands, work};
use crate::budget::{BUDGET, FIRM_LENDABLE};
use crate::os::fence::HeavyFence;
use crate::os::single_threaded;
use crate::thread::Thread;

/// Ends every slow path. The thread is inside, and holds no lock.
#[inline(always)]
pub fn after_call(me: &Thread, allocating: bool) {
    me.count_slow_call(allocating);
    if direct::is_due(me) || me.must_look() {
        clean_up(me, allocating);
    }
}

#[inline(never)]
fn clean_up(me: &Thread, allocating: bool) {
    let mut slice = Slice::default();
    // Frees that only make holes move no pages, but the loans may have to fall with them.
    let may_owe = || !allocating && me.pace.is_freeing() && BUDGET.lent() > FIRM_LENDABLE;
    if direct::is_due(me) || may_owe() {
        let (pressure, stranded) = (direct::reclaim(me), me.notes.stranded.take());
        if pressure | stranded != 0
            && !single_threaded()
            && work::press(me, pressure, stranded)
            && !background::wake()
        {
            // What a thread's own frees have left in others' slabs is its own to return.
            let mut shrink = || work::shrink_threads(me, &mut slice);
            if allocating { me.notes.unnoted(shrink) } else { shrink() }
        }
    }
    if me.must_look() {
        look(me, allocating, &mut slice);
    }
}

#[inline(always)]
fn look(me: &Thread, allocating: bool, slice: &mut Slice) {
    let now = me.look(allocating);
    if aging::is_asked(me) {
        me.notes.unnoted(|| aging::answer(me, slice));
    }
    let may_help = || work::has_backlog() && me.pace.has_time_to_spare();
    if (work::idle_ms(now) == 0 || may_help()) && !background::is_running() {
        me.notes.unnoted(|| work::work(me, now, HeavyFence::Wait, slice));
    }
    if errands::idle_ms(now) == 0 && !background::is_running() {
        errands::run(me, now);
    }
    me.pace.spend(slice.spent_us());
    if me.pace.has_time_to_spare()
        && slice.spent_us() > 0
        && (aging::is_asked(me) || work::has_backlog())
    {
        me.look_next();
    }
}

/// Does the work that is due, for a program that asks.
pub fn catch_up(inside: &Thread) {
    /// About a tenth of a second.
    const MOST_SLICES: usize = 256;
    let now = inside.look(false);
    for _ in 0..MOST_SLICES {
        inside.notes.unnoted(|| work::work(inside, now, HeavyFence::Wait, &mut Slice::default()));
        if !work::has_backlog() {
            return;
        }
    }
}
