//! A span and its holes. All of it runs under the lock of the span's shard.
//!
//! Units are 16 bytes. Unit `n` has its block at `start + 16 n`; unit 0 is not used, so 0 means
//! "none". In a span whose blocks have headers, each unit starts 4 bytes lower, so that a block is
//! aligned behind its header. Where a block would be, a hole has its length and the unit of the
//! next hole.

use crate::block::{UNIT, header};
use crate::budget::FreePages;
use crate::os::arch::prefetch;
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{Misuse, misuse, secret};
use crate::page::{Payload, Run, bin_of, least_in_bin};

/// A span is indexed in this many zones, so that neither a search nor a free walks all its holes,
/// which are seldom in the processor's cache.
const ZONES: usize = 32;

zeroed_struct! {
    /// Holes are in address order and never adjacent, and their lengths add up to `free`.
    pub struct Fields {
        pub shard: Plain<u8>,
        pub list: Plain<u8>,
        // The bytes of header that its blocks have.
        pub header: Plain<u8>,
        zone_shift: Plain<u8>,
        // It is off its list, while the reclaimer returns its free pages.
        pub away: Plain<bool>,
        first: Plain<u16>,
        pub free: Plain<u16>,
        // No hole is longer. A search that fails lowers it to less than it wanted.
        pub largest: Plain<u16>,
        pub holes: Plain<u16>,
        // A bit for each zone in which a hole starts, and the last such hole.
        zones: Plain<u32>,
        last_in_zone: [Plain<u16>; ZONES],
        // No hole that starts in the zone has a length of a higher bin.
        bin_in_zone: [Plain<u8>; ZONES],
        pub pages: FreePages,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Fields {}

// A separate heap has the last word.
const _: () = assert!(size_of::<Fields>() <= 18 * 8);

#[derive(Clone, Copy)]
#[repr(C)]
struct Hole {
    len: u16,
    next: u16,
    /// The other two, under a secret, so that a write after free cannot make a hole of live blocks.
    check: u32,
}

#[inline(always)]
fn check(block: usize, len: u16, next: u16) -> u32 {
    (block ^ secret::for_marks()) as u32 ^ (u32::from(next) << 16 | u32::from(len))
}

/// What a search wants: a block of `len` units that starts `colour` bytes past a multiple of
/// `align`, and up to `spare` units behind it if its hole has many.
#[derive(Clone, Copy)]
pub struct Search {
    pub(super) len: u16,
    pub(super) align: usize,
    pub(super) colour: u16,
    pub(super) spare: u16,
}

impl Search {
    /// `len` is from `block::length_for`, and at most 128 KiB. `align` is less than a page.
    #[inline(always)]
    pub fn new(len: usize, align: usize) -> Search {
        Search { len: (len / UNIT) as u16, align, colour: 0, spare: 0 }
    }

    #[inline(always)]
    pub(super) fn bytes(self) -> usize {
        usize::from(self.len) * UNIT
    }
}

/// What it has found: the block, the units behind it, and the pages of both that were absent.
pub struct Found {
    pub span: Span,
    pub block: usize,
    pub spare: u16,
    pub absent: u64,
}

/// A run of kind `Span` or `HeapSpan`.
#[derive(Clone, Copy)]
pub struct Span(pub &'static Run);

impl core::ops::Deref for Span {
    type Target = Fields;
    #[inline(always)]
    fn deref(&self) -> &Fields {
        self.0.payload()
    }
}

impl Span {
    /// Makes a new run, a power of two long, into one hole.
    ///
    /// # Safety
    /// The caller holds the run, and nothing is in it.
    pub unsafe fn format(self) {
        self.zone_shift.set((self.0.len() / UNIT / ZONES).ilog2() as u8);
        self.pages.touch(self.0, self.0.start()..self.block(2));
        self.insert(0, 1, self.capacity(), 0);
        self.free.set(self.capacity());
        self.largest.set(self.capacity());
    }

    #[inline(always)]
    pub fn header(self) -> usize {
        self.header.get().into()
    }

    #[inline]
    pub fn capacity(self) -> u16 {
        (self.0.len() / UNIT - 1) as u16
    }

    #[inline(always)]
    fn block(self, unit: u16) -> usize {
        self.0.start() + unit as usize * UNIT
    }

    #[inline(always)]
    fn unit(self, block: usize) -> u16 {
        ((block - self.0.start()) / UNIT) as u16
    }

    /// Reads a hole, and aborts if a write after free has damaged it.
    #[inline(always)]
    fn hole(self, unit: u16) -> Hole {
        // SAFETY: `unit` is `first`, is in the index, or is a link that the test below has passed.
        let hole = unsafe { (self.block(unit) as *const Hole).read() };
        let (end, span_end) = (unit as usize + hole.len as usize, self.0.len() / UNIT);
        let is_forged = hole.check != check(self.block(unit), hole.len, hole.next);
        if is_forged || end > span_end || usize::from(hole.next) >= span_end {
            misuse(Misuse::CorruptList, self.block(unit));
        }
        hole
    }

    #[inline(always)]
    fn write(self, unit: u16, len: u16, next: u16) {
        // SAFETY: the unit is free.
        unsafe {
            (self.block(unit) as *mut Hole).write(Hole {
                len,
                next,
                check: check(self.block(unit), len, next),
            })
        };
        let bin = &self.bin_in_zone[self.zone(unit)];
        bin.set(bin.get().max(bin_of(len.into()) as u8));
    }

    #[inline(always)]
    fn after(self, prev: u16) -> u16 {
        if prev == 0 { self.first.get() } else { self.hole(prev).next }
    }

    #[inline(always)]
    fn set_after(self, prev: u16, unit: u16) {
        match prev {
            0 => self.first.set(unit),
            // SAFETY: `prev` is a hole.
            _ => unsafe {
                let hole = &mut *(self.block(prev) as *mut Hole);
                hole.check ^= u32::from(core::mem::replace(&mut hole.next, unit) ^ unit) << 16;
            },
        }
    }

    #[inline(always)]
    fn zone(self, unit: u16) -> usize {
        (unit >> self.zone_shift.get()) as usize % ZONES
    }

    /// Adds a hole between the holes `prev` and `next`.
    #[inline]
    fn insert(self, prev: u16, unit: u16, len: u16, next: u16) {
        self.write(unit, len, next);
        self.set_after(prev, unit);
        self.holes.set(self.holes.get() + 1);
        let zone = self.zone(unit);
        if next == 0 || self.zone(next) != zone {
            self.last_in_zone[zone].set(unit);
            self.zones.set(self.zones.get() | 1 << zone);
        }
    }

    /// Removes the hole `unit` from between the holes `prev` and `next`.
    #[inline]
    fn remove(self, prev: u16, unit: u16, next: u16) {
        self.set_after(prev, next);
        self.holes.set(self.holes.get() - 1);
        let zone = self.zone(unit);
        if self.last_in_zone[zone].get() == unit {
            self.last_in_zone[zone].set(prev);
            if prev == 0 || self.zone(prev) != zone {
                self.zones.set(self.zones.get() & !(1 << zone));
                self.bin_in_zone[zone].set(0);
            }
        }
    }

    /// The last hole that starts before `unit`, and the hole after that.
    #[inline]
    fn around(self, unit: u16) -> (u16, u16) {
        let below = self.zones.get() & ((1 << self.zone(unit)) - 1);
        let mut prev =
            below.checked_ilog2().map_or(0, |zone| self.last_in_zone[zone as usize].get());
        loop {
            match self.after(prev) {
                next if next != 0 && next < unit => prev = next,
                next => return (prev, next),
            }
        }
    }

    /// Takes `len` units, from `gap` units into the hole `unit`. Returns their pages that were
    /// absent.
    #[inline(always)]
    fn cut(self, mut prev: u16, unit: u16, hole: Hole, gap: u16, len: u16) -> u64 {
        // The fields of the hole that is left come right after the block.
        let end = (self.block(unit + gap + len) + size_of::<Hole>()).min(self.0.end());
        let absent = self.pages.touch(self.0, self.block(unit + gap) - self.header()..end);
        if gap == 0 {
            self.remove(prev, unit, hole.next);
        } else {
            self.write(unit, gap, hole.next);
            prev = unit;
        }
        if hole.len > gap + len {
            self.insert(prev, unit + gap + len, hole.len - gap - len, hole.next);
        }
        self.free.set(self.free.get() - len);
        self.largest.set(self.largest.get().min(self.free.get()));
        absent
    }

    /// The first fit.
    ///
    /// # Safety
    /// The span has been formatted, and the caller holds the lock of its shard.
    #[inline(always)]
    pub unsafe fn alloc(self, search: Search) -> Option<Found> {
        let (wanted, mut zones) = (bin_of(search.len.into()) as u8, self.zones.get());
        let (mut prev, mut highest_skipped, mut longest_seen) = (0, 0, 0);
        while zones != 0 {
            let zone = zones.trailing_zeros() as usize;
            let bin = self.bin_in_zone[zone].get();
            if bin < wanted {
                highest_skipped = highest_skipped.max(bin);
            } else {
                match self.alloc_in_zone(zone, prev, search) {
                    Ok(found) => return Some(found),
                    Err(longest) => longest_seen = longest_seen.max(longest),
                }
            }
            (prev, zones) = (self.last_in_zone[zone].get(), zones & (zones - 1));
        }
        let bound = (least_in_bin(usize::from(highest_skipped) + 1) - 1) as u16;
        self.largest.set(self.largest.get().min(bound.max(longest_seen)));
        None
    }

    /// The first fit in `zone`, whose holes follow the hole `prev`, or else the longest one there.
    #[inline(always)]
    fn alloc_in_zone(self, zone: usize, mut prev: u16, search: Search) -> Result<Found, u16> {
        let (Search { len, align, colour, spare }, last) = (search, self.last_in_zone[zone].get());
        // It is often the only one, and can be on its way while `prev` is.
        prefetch(self.block(last));
        let (mut unit, mut passed) = (self.after(prev), 0);
        while unit != 0 && unit <= last {
            let hole = self.hole(unit);
            let gap = (usize::from(colour).wrapping_sub(self.block(unit)) & (align - 1)) / UNIT;
            if gap + len as usize <= hole.len as usize {
                if unit == last {
                    self.bin_in_zone[zone].set(bin_of(usize::from(passed)) as u8);
                }
                let rest = hole.len - gap as u16 - len;
                // A sliver would only be brought back by the next request.
                let spare = if rest / 2 >= len { rest.min(spare) } else { 0 };
                let absent = self.cut(prev, unit, hole, gap as u16, len + spare);
                let block = self.block(unit + gap as u16);
                return Ok(Found { span: self, block, spare, absent });
            }
            (prev, unit, passed) = (unit, hole.next, hole.len.max(passed));
        }
        self.bin_in_zone[zone].set(bin_of(passed.into()) as u8);
        Err(passed)
    }

    /// Frees the `len` units at `block`, and merges them with the holes on both sides.
    ///
    /// # Safety
    /// The caller gives up the units, which are in this span.
    #[inline]
    pub unsafe fn free(self, block: usize, mut len: u16) {
        let mut unit = self.unit(block);
        let (prev, mut next) = self.around(unit);
        let prev_len = if prev == 0 { 0 } else { self.hole(prev).len };
        if prev + prev_len > unit || next != 0 && next < unit + len {
            misuse(Misuse::DoubleFree, block);
        }

        self.free.set(self.free.get() + len);
        if next == unit + len {
            let hole = self.hole(next);
            self.remove(prev, next, hole.next);
            (len, next) = (len + hole.len, hole.next);
        }
        if prev != 0 && prev + prev_len == unit {
            (unit, len) = (prev, prev_len + len);
            self.write(unit, len, next);
        } else {
            self.insert(prev, unit, len, next);
        }
        self.largest.set(self.largest.get().max(len));
    }

    /// Changes the length of the block at `block`, growing into the next hole if there is room.
    ///
    /// # Safety
    /// The caller holds the `len` units there, which are in this span.
    pub unsafe fn resize(self, block: usize, len: u16, new_len: u16) -> bool {
        let end = self.unit(block) + len;
        if new_len < len {
            // SAFETY: the caller gives up the tail.
            unsafe { self.free(block + new_len as usize * UNIT, len - new_len) };
        } else if new_len > len {
            let (prev, next) = self.around(self.unit(block));
            if self.away.get() || next != end || self.hole(next).len < new_len - len {
                return false;
            }
            self.cut(prev, next, self.hole(next), 0, new_len - len);
        }

        true
    }

    fn all_holes(self) -> impl Iterator<Item = (u16, u16)> {
        let units =
            core::iter::successors(Some(self.first.get()), move |&unit| Some(self.after(unit)));
        units.take_while(|&unit| unit != 0).map(move |unit| (unit, self.hole(unit).len))
    }

    /// Shows `visit` each block of a span with headers, and its units, until that says false.
    pub fn for_each_block(self, mut visit: impl FnMut(usize, usize) -> bool) -> bool {
        let (mut unit, mut hole) = (1, self.first.get());
        while unit <= self.capacity() {
            if unit == hole {
                (unit, hole) = (unit + self.hole(hole).len, self.hole(hole).next);
                continue;
            }
            let units = header::read(self.0, self.block(unit));
            if !visit(self.block(unit), units) {
                return false;
            }
            unit += units as u16;
        }
        true
    }

    /// The whole pages inside holes, behind each hole's own fields and before the next header.
    pub fn free_pages(self) -> u64 {
        let pages = |(unit, len)| self.pages_inside(self.block(unit), usize::from(len));
        self.all_holes().map(pages).fold(0, |all, pages| all | pages)
    }

    /// The same for a hole of `units` at `block`.
    pub fn pages_inside(self, block: usize, units: usize) -> u64 {
        FreePages::within(self.0, block + size_of::<Hole>()..block + units * UNIT - self.header())
    }

    /// Checks the holes against the descriptor; panics on a fault.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn validate(self) {
        let (mut last, mut zones) = ([0; ZONES], 0);
        for (unit, len) in self.all_holes() {
            assert!(len > 0 && len <= self.largest.get());
            assert!(bin_of(len.into()) <= self.bin_in_zone[self.zone(unit)].get().into());
            (last[self.zone(unit)], zones) = (unit, zones | 1 << self.zone(unit));
        }
        assert_eq!(zones, self.zones.get());
        assert!((0..ZONES).all(|z| last[z] == 0 || last[z] == self.last_in_zone[z].get()));
        assert_eq!(self.all_holes().count(), self.holes.get() as usize);
        assert_eq!(self.all_holes().map(|(_, len)| len).sum::<u16>(), self.free.get());
    }
}
