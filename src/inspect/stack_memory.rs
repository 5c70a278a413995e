//! Reading the calling thread's stack, where a rule or a frame pointer may lead anywhere.

use crate::os::align_down;
use crate::os::arch::thread_pointer;
use crate::os::readable::is_readable;
use crate::page::STEP;
use crate::thread::{self, Thread};

/// A stack that has grown by more than this since the last walk is taken for another one.
const MOST_GROWTH: usize = 256 << 10;
/// How far a walk may go up a stack whose top is not known, such as a coroutine's.
const MOST_UNKNOWN: usize = 64 << 20;

/// The part of a stack above a walk's first frame.
pub struct StackMemory {
    start: usize,
    end: usize,
    /// Up to here it is known to be readable.
    readable_end: usize,
    /// The last page above that which has been found readable.
    probed: usize,
}

/// An address above all the frames of the thread's own stack, and on that stack. The first thread
/// has the auxiliary vector's random bytes there, and the others their control blocks.
fn top_above(sp: usize) -> usize {
    // SAFETY: reads the auxiliary vector.
    let tops = [thread_pointer(), unsafe { libc::getauxval(libc::AT_RANDOM) } as usize];
    tops.into_iter().filter(|&top| top > sp).min().unwrap_or(0)
}

/// The top of the thread's own stack, if `sp` is on it: all the pages between can be read. The
/// record remembers how far down that has been found so.
fn own_top(thread: &Thread, sp: usize) -> Option<usize> {
    let [low, top] = &thread.sampling.stack;
    if (low.get()..top.get()).contains(&sp) {
        return Some(top.get());
    }
    let end = if top.get() == 0 { top_above(sp) } else { top.get() };
    let known = if top.get() == 0 { end } else { low.get() };
    let new = align_down(sp, STEP)..known;
    let is_joined = (1..=MOST_GROWTH).contains(&new.len())
        && new.clone().step_by(STEP).all(|page| is_readable(page) == Some(true));
    is_joined.then(|| {
        low.set(new.start);
        top.set(end);
        end
    })
}

impl StackMemory {
    #[inline]
    pub fn above(sp: usize) -> StackMemory {
        match thread::current().and_then(|thread| own_top(thread, sp)) {
            Some(top) => StackMemory { start: sp, end: top, readable_end: top, probed: 0 },
            None => {
                let end = sp.saturating_add(MOST_UNKNOWN);
                let end =
                    Some(top_above(sp)).filter(|&top| top != 0).map_or(end, |top| top.min(end));
                StackMemory { start: sp, end, readable_end: sp, probed: 0 }
            }
        }
    }

    /// The word at `address`, if that is in it.
    #[inline(always)]
    pub fn word(&mut self, address: usize) -> Option<usize> {
        let is_there = address.is_multiple_of(8)
            && address >= self.start
            && (address < self.readable_end || self.probe(address));
        // SAFETY: it is aligned, and on a page that can be read.
        is_there.then(|| unsafe { (address as *const usize).read_volatile() })
    }

    #[cold]
    fn probe(&mut self, address: usize) -> bool {
        let page = align_down(address, STEP);
        let is_there =
            address < self.end && (page == self.probed || is_readable(page) == Some(true));
        if is_there {
            self.probed = page;
        }
        is_there
    }
}
