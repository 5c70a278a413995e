//! The slots for guarded blocks, in *segments* of one mapping each.
//!
//! New blocks go to the current segment. Blocks that live long would fill it, so another then takes
//! its place. The last few stay *armed*. An older one is *opened*: its pages can all be touched, so
//! that it is one mapping again to the kernel. It can become current again once its blocks have gone.

use crate::os::align_up;
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::stack::{Node, Stack};
use crate::os::sys::{self, page_size};
use crate::page::{self, meta};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

pub const SLOTS: usize = 256;
/// The most bytes in a slot.
pub const ROOM: usize = (16 << 10) + 32;
const ARMED_SEGMENTS: usize = 4;
/// A long-lived block keeps a page to itself. Beyond the armed segments, such pages may add up to
/// one part in this many of the heap.
const SHARE: usize = 16;

zeroed_struct! {
    pub struct Slot {
        pub state: AtomicU32,
        // The last block here, its size, and the addresses of the sites that allocated and freed
        // it.
        pub block: Plain<usize>,
        pub size: Plain<usize>,
        pub sites: [Plain<usize>; 2],
        // How many bytes at the end of its room may be resident.
        touched: Plain<usize>,
    }
}

impl Slot {
    /// Counts the last `len` bytes of its room as resident.
    pub fn count_touched(&self, len: usize) {
        let more = len.saturating_sub(self.touched.get());
        self.touched.add(more);
        COUNTS.resident.fetch_add(more, Relaxed);
    }

    /// The last `len` bytes have been discarded. If a longer block has left more, all still count.
    pub fn count_discarded(&self, len: usize) {
        if len == self.touched.get() {
            self.touched.set(0);
            COUNTS.resident.fetch_sub(len, Relaxed);
        }
    }
}

zeroed_struct! {
    /// The counts are relaxed: they are hints.
    pub struct Segment {
        link: AtomicU64,
        start: Plain<usize>,
        hand: AtomicUsize,
        pub in_use: AtomicUsize,
        pub is_open: Plain<bool>,
        // Some of its free slots may still be open.
        pub was_open: Plain<bool>,
        slots: [Slot; SLOTS],
    }
}

impl Node for Segment {
    fn below(&self) -> &AtomicU64 {
        &self.link
    }
}

zeroed_struct! {
    /// Relaxed: statistics.
    pub struct Counts {
        pub slots: AtomicUsize,
        pub live: AtomicUsize,
        pub guarded: AtomicUsize,
        // Blocks that were due, and for which there was no slot.
        pub passed_over: AtomicUsize,
        // The pool's part of the totals, in bytes.
        pub allocated: AtomicUsize,
        pub resident: AtomicUsize,
    }
}

impl Counts {
    pub fn mapped(&self) -> usize {
        self.slots.load(Relaxed).wrapping_mul(stride())
    }
}

pub static COUNTS: Counts = Zeroed::ZERO;
static SEGMENTS: Stack<Segment> = Zeroed::ZERO;
/// Release pairs with the Acquire in `current`.
static CURRENT: AtomicPtr<Segment> = AtomicPtr::new(core::ptr::null_mut());
static ARMED: [Link<Segment>; ARMED_SEGMENTS] = Zeroed::ZERO;

/// From one slot to the next: room for a block, and then the guard page.
pub fn stride() -> usize {
    align_up(ROOM, page_size()) + page_size()
}

/// The slot that has `address`. The newest segments come first.
#[inline]
pub fn slot_at(address: usize) -> Option<(&'static Segment, &'static Slot)> {
    let slot_in = |segment: &'static Segment| {
        Some((segment, segment.slots.get(address.checked_sub(segment.start.get())? / stride())?))
    };
    SEGMENTS.iter().find_map(slot_in)
}

fn new_segment() -> Option<&'static Segment> {
    let most = ARMED_SEGMENTS * SLOTS + page::usage().used / SHARE / page_size();
    if COUNTS.slots.load(Relaxed) >= most {
        return None;
    }
    let start = sys::map(0, SLOTS * stride())?;
    sys::advise(start, SLOTS * stride(), sys::Advice::NoHuge);
    // SAFETY: it has just been mapped. The kernel merges its parts again only if it had a page before it
    // was split.
    let is_closed = unsafe {
        (start as *mut u8).write_volatile(0);
        sys::protect(start, SLOTS * stride(), libc::PROT_NONE)
    };
    let Some(segment) = meta::new::<Segment>().filter(|_| is_closed) else {
        // SAFETY: it has just been mapped.
        unsafe { sys::unmap(start, SLOTS * stride()) };
        return None;
    };
    segment.start.set(start);
    SEGMENTS.push(segment);
    COUNTS.slots.fetch_add(SLOTS, Relaxed);
    // The page that was written above.
    COUNTS.resident.fetch_add(page_size(), Relaxed);
    Some(segment)
}

/// The segment for a new block. It is a crowded one only if no other can be had.
pub fn current() -> Option<&'static Segment> {
    // SAFETY: it is null or a segment, and those are metadata.
    let old = unsafe { CURRENT.load(Acquire).as_ref() };
    if old.is_some_and(|old| old.crowding() == 0) {
        return old;
    }
    let roomy = SEGMENTS.iter().find(|segment| segment.in_use.load(Relaxed) <= SLOTS / 4);
    let Some(new) = roomy.or_else(new_segment) else { return old };
    let pointer = |segment: Option<&Segment>| {
        segment.map_or(core::ptr::null(), core::ptr::from_ref).cast_mut()
    };
    if CURRENT.compare_exchange(pointer(old), pointer(Some(new)), Release, Relaxed).is_ok() {
        new.arm();
    }
    Some(new)
}

impl Segment {
    /// By how many blocks it is so full that a freed slot is soon used again.
    pub fn crowding(&self) -> usize {
        self.in_use.load(Relaxed).saturating_sub(SLOTS / 4 * 3)
    }

    pub fn is_current(&self) -> bool {
        core::ptr::eq(CURRENT.load(Relaxed), self)
    }

    /// Puts it first among the armed ones, and opens any that drops out. A race leaves one armed.
    fn arm(&'static self) {
        self.is_open.set(false);
        let mut moved = Some(self);
        for place in &ARMED {
            let before = place.get();
            place.set(moved);
            moved = before.filter(|&before| !core::ptr::eq(before, self));
            if moved.is_none() {
                return;
            }
        }
        if let Some(oldest) = moved {
            oldest.is_open.set(true);
            oldest.was_open.set(true);
            // SAFETY: this takes no access away.
            unsafe {
                sys::protect(
                    oldest.start.get(),
                    SLOTS * stride(),
                    libc::PROT_READ | libc::PROT_WRITE,
                )
            };
        }
    }

    /// Its slots, each with its address, from the one that was tried the longest ago.
    pub fn in_turn(&'static self) -> impl Iterator<Item = (&'static Slot, usize)> {
        let indices = (0..SLOTS).map(|_| self.hand.fetch_add(1, Relaxed) % SLOTS);
        indices.map(|index| (&self.slots[index], self.start.get() + index * stride()))
    }
}
