//! The errands: answering the mailbox, and what goes by the clock.

use super::mailbox::{CONTROL, SLOTS, Slot, TEXT_MAX};
use super::requests::{self, IS_LIMIT_LATE};
use super::sampling::{self, FOR_PEAK, STANDING};
use crate::inspect::{endings, limits};
use crate::os::plain::{Plain, Zeroed};
use crate::os::text::Writer;
use crate::os::{keeping_errno, sys};
use crate::page;
use crate::reclaim::errands::{self, ERRANDS, Runner};
use crate::settings::{LIVE, settings};
use crate::thread::Thread;
use crate::thread::gate::Turn;
use core::sync::atomic::Ordering::{Release, SeqCst};
use core::sync::atomic::fence;

/// How often the limits and the leases are looked at.
const PERIOD_MS: u64 = 100;

pub fn set_up() {
    let settings = settings();
    errands::set_runner(&(run as Runner));
    // This also keeps the linker from dropping it.
    CONTROL.is_passive.set(settings.backend.libc.into());
    sampling::note(
        settings.profile.map_or(0, |_| STANDING) | settings.profile_peak.map_or(0, |_| FOR_PEAK),
    );
    if settings.stats_every_ms.is_some() || LIVE.soft_limit.get() != 0 {
        ERRANDS.due_at.set(1);
    }
}

fn run(me: &Thread, now: u64) {
    static SERVER: Turn = Zeroed::ZERO;
    SERVER.try_take(|| {
        keeping_errno(|| {
            if ERRANDS.bell.get() != 0 {
                answer_all(me, now);
            }
            ERRANDS.due_at.set(keep_time(me, now).map_or(0, |wait_ms| now + wait_ms));
        })
    });
}

#[inline(never)]
fn answer_all(me: &Thread, now: u64) {
    ERRANDS.bell.set(0);
    // A request that is missed below rings after this.
    fence(SeqCst);
    let (mut order, mut copy) = (SLOTS.each_ref(), [0; TEXT_MAX]);
    for next in 0..order.len() {
        let oldest = (next..order.len()).min_by_key(|&index| order[index].id.get());
        order.swap(next, oldest.unwrap_or(next));
        if let Some((id, request)) = order[next].request(&mut copy) {
            let mut reply = Writer::new(-1);
            let is_refused = requests::carry_out(me, now, request, &mut reply).is_err();
            answer(order[next], id, is_refused, reply);
        }
    }
}

fn answer(slot: &Slot, id: u64, is_refused: bool, reply: Writer) {
    if slot.reply_room.get() != 0 {
        // SAFETY: it is the mapping of the last answer here.
        unsafe { sys::unmap(slot.reply.get(), slot.reply_room.get()) };
    }
    let reply = reply.into_mapping();
    slot.is_refused.set((is_refused || reply.is_none()).into());
    let (mapping, len) = reply.unwrap_or_default();
    slot.reply.set(mapping.as_ptr() as usize);
    slot.reply_room.set(mapping.len());
    slot.reply_len.set(len);
    // Pairs with the command's reading `done` before the rest.
    fence(Release);
    slot.done.set(id);
}

/// Does what is due, and says how long until the next time, if there is to be one.
fn keep_time(me: &Thread, now: u64) -> Option<u64> {
    static WRITTEN_AT: Plain<u64> = Plain::zero();
    let (has_soft_limit, is_limit_late) =
        (LIVE.soft_limit.get() != 0, IS_LIMIT_LATE.get() && LIVE.has_limit());
    if has_soft_limit {
        limits::check_soft_limit(me);
    }
    if is_limit_late {
        page::direct::recount_for_limit();
    }
    let until_statistics = settings().stats_every_ms.map(|period| {
        let since = now.abs_diff(WRITTEN_AT.get());
        if WRITTEN_AT.get() != 0 && since < period {
            return (period - since).min(1000);
        }
        WRITTEN_AT.set(now);
        endings::write_statistics(settings().stats);
        period.min(1000)
    });
    let is_watching = sampling::expire(now) | has_soft_limit | is_limit_late;
    until_statistics.into_iter().chain(is_watching.then_some(PERIOD_MS)).min()
}
