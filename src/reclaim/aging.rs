//! What a running thread gives up of its own caches when a reclaimer has asked.

use super::shrinkers::next_pass;
use super::slice::{PIECE_US, Slice};
use crate::thread::{Reason, Thread};

/// The slabs and blocks in one piece of work.
pub const SLABS: usize = 64;
pub const BLOCKS: usize = 128;
/// A busy thread empties its magazines only in one round of this many, since it fills them again.
const BUSY_ROUNDS: usize = 4;

#[inline]
pub fn is_asked(me: &Thread) -> bool {
    me.aging.reasons.get() != 0
}

/// Goes on with the weightiest request, for as long as `slice` lasts.
#[inline(never)]
pub fn answer(me: &Thread, slice: &mut Slice) {
    let aging = &me.aging;
    while is_asked(me) && slice.has_room_for(PIECE_US) {
        let has = |reason: &Reason| aging.reasons.get() & 1 << *reason as u8 != 0;
        let reason = [Reason::Trim, Reason::Age].into_iter().find(has).unwrap_or(Reason::Pressure);
        let is_beginning = aging.pass.get() == 0;
        if is_beginning {
            aging.pass.set(next_pass());
        }
        let is_done = match reason {
            Reason::Trim => me.drain(SLABS, BLOCKS),
            Reason::Age => age(me, is_beginning),
            Reason::Pressure => me.slub.drain_shared_partials(aging.pass.get(), SLABS),
        };
        if is_done {
            aging.reasons.set(aging.reasons.get() & !(1 << reason as u8));
            aging.pass.set(0);
        }
    }
}

/// Gives up a piece of what the thread has not used since the last round. True at the end.
fn age(me: &Thread, is_beginning: bool) -> bool {
    let aging = &me.aging;
    if is_beginning {
        aging.rounds.add(1);
        if me.pace.is_polling() {
            me.release_withheld();
        }
        me.slub.drain_unused_actives();
        if me.pace.is_polling() || aging.rounds.get().is_multiple_of(BUSY_ROUNDS) {
            aging.bytes_left.set(me.magazines.cached());
            me.slub.shrink_spares(usize::MAX);
            me.flush_arrays_and_chunks();
        }
    }
    let gone = me.magazines.shrink(aging.bytes_left.get(), BLOCKS);
    aging.bytes_left.set(if gone == 0 { 0 } else { aging.bytes_left.get().saturating_sub(gone) });
    let is_done =
        me.slub.drain_unused_partials(aging.pass.get(), SLABS) && aging.bytes_left.get() == 0;
    if is_done {
        me.fold();
    }
    is_done
}
