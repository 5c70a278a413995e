//! Guarded blocks, after the kernel's KFENCE. Now and then a block is put at the end of a slot in a
//! pool, right before a page that cannot be touched. A freed slot cannot be touched either,
//! and is used again as late as possible. Any thread may take a slot, by its state; the rest of it
//! is then its own.

use super::fault::{self, Block};
use super::guard_pool::{self as pool, COUNTS, ROOM, Segment, Slot, slot_at, stride};
use super::stack::Site;
use super::tag::Family;
use crate::heap::Request;
use crate::os::arch::Registers;
use crate::os::discard::discard;
use crate::os::plain::Plain;
use crate::os::sys::{self, page_size};
use crate::os::{align_down, align_up};
use crate::settings::{LIVE as SETTINGS, Tier, settings};
use crate::slub::Path;
use crate::thread::{self, Thread};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The largest block that is guarded.
const MAX_SIZE: usize = ROOM - LEAD;
const DEPTH: usize = 24;
/// Fills the bytes before a block, and those that alignment leaves after it.
const CANARY: u8 = 0xaa;
const LEAD: usize = 32;
/// A thread's fast path is closed for up to this many calls before the one that is guarded, so that
/// it is not always a call that has missed. At a rate of under `ALWAYS_TRAPPED`, it stays closed.
const TRAP: usize = 16;
const ALWAYS_TRAPPED: usize = 1000;

const FREE: u32 = 0;
const CHANGING: u32 = 1;
const LIVE: u32 = 2;

#[inline]
pub fn contains(address: usize) -> bool {
    slot_at(address).is_some()
}

/// A number of calls from 1 up, whose mean is `every`.
fn gap(thread: &Thread, every: usize) -> usize {
    1 + (thread.next_random() >> 16) as usize % (2 * every - 1)
}

/// Counts `calls`, and those that the fast path has served, and closes it once a block is nearly
/// due.
#[inline]
fn count(thread: &Thread, calls: usize) {
    let fast = thread.slub.counted(Path::AllocFast);
    let unseen = fast.wrapping_sub(thread.sampling.fast_calls_seen.get());
    thread.sampling.fast_calls_seen.set(fast);
    let every = SETTINGS.guard.get();
    if thread.sampling.guard_rate.get() != every {
        // The first call at this rate is no likelier to be guarded than any other.
        thread.sampling.guard_rate.set(every);
        thread.sampling.trapped_for.set(0);
        thread.sampling.until_guard.set(if every < ALWAYS_TRAPPED {
            0
        } else {
            gap(thread, every) + unseen
        });
    }
    if every != 0 && thread.sampling.trapped_for.get() == 0 {
        thread.sampling.until_guard.sub(calls + unseen);
        if thread.sampling.until_guard.get() as isize <= 0 {
            trap(thread);
        }
    }
}

#[cold]
fn trap(thread: &Thread) {
    let (every, sampling) = (thread.sampling.guard_rate.get(), &thread.sampling);
    if every < ALWAYS_TRAPPED {
        sampling.until_guard.set(0);
        sampling.trapped_for.set(gap(thread, every));
    } else {
        sampling.until_guard.add(gap(thread, every));
        sampling.trapped_for.set(gap(thread, TRAP / 2));
    }
    thread.update_fast_paths();
}

/// For a `free` that has missed the fast path, which is when a busy thread's calls get counted.
#[inline]
pub fn keep_count() {
    thread::current().inspect(|thread| count(thread, 0));
}

/// Counts a call that has missed the fast path, and serves it from the pool if its turn has come.
#[inline]
pub fn alloc_if_due(request: Request) -> Option<usize> {
    let thread =
        thread::current().or_else(|| thread::try_enter().and_then(|_| thread::current()))?;
    let [(small, small_end), _] = settings().tiers();
    // SLUB counts most of its own, but the hardened backend never takes its fast path.
    let is_slubs = small == Tier::Slub && request.size < small_end && !settings().backend.hardened;
    count(thread, usize::from(!is_slubs || thread.pace.looks() == 0));
    thread.sampling.trapped_for.set(thread.sampling.trapped_for.get().checked_sub(1)?);
    if thread.sampling.trapped_for.get() > 0 {
        return None;
    }
    count(thread, 0);
    thread.update_fast_paths();
    alloc(request)
}

/// The pages that a block and its canaries are on.
fn pages(block: usize, size: usize) -> (usize, usize) {
    let start = align_down(block - LEAD, page_size());
    (start, align_up(block + size, page_size()) - start)
}

/// The canaries before and after a block.
fn canaries(block: usize, size: usize) -> [core::ops::Range<usize>; 2] {
    [block - LEAD..block, block + size..align_up(block + size, page_size())]
}

#[inline(never)]
fn alloc(request: Request) -> Option<usize> {
    let is_for_pool =
        request.align() <= page_size() && request.node().is_none() && request.heap().is_none();
    if !is_for_pool || !(1..=MAX_SIZE).contains(&request.size) {
        return None;
    }
    alloc_in_pool(request).or_else(|| {
        COUNTS.passed_over.fetch_add(1, Relaxed);
        None
    })
}

fn alloc_in_pool(request: Request) -> Option<usize> {
    let (size, align) = (request.size, request.align());
    let segment = pool::current().filter(|segment| segment.in_use.load(Relaxed) < pool::SLOTS)?;
    // Where the pool may grow no further, the odds halve with every few slots, so that some stay free.
    let halvings = segment.crowding().div_ceil(3);
    if thread::current()?.next_random() >> 32 >= 1 << 32 >> halvings {
        return None;
    }
    let site = Site::here(DEPTH);
    // Acquire pairs with the Release in `free`.
    let take = |(slot, _): &(&Slot, usize)| {
        slot.state.compare_exchange(FREE, CHANGING, Acquire, Relaxed).is_ok()
    };
    let (slot, address) = segment.in_turn().find(take)?;
    let block = align_down(address + stride() - page_size() - size, align);
    let (start, len) = pages(block, size);
    // SAFETY: the slot is ours, and these are its pages.
    unsafe {
        if segment.was_open.get() {
            sys::protect(address, stride(), libc::PROT_NONE);
        }
        if !sys::protect(start, len, libc::PROT_READ | libc::PROT_WRITE) {
            slot.state.store(FREE, Release);
            return None;
        }
        canaries(block, size)
            .into_iter()
            .for_each(|bytes| (bytes.start as *mut u8).write_bytes(CANARY, bytes.len()));
        (block as *mut u8).write_bytes(
            0,
            if request.is_zeroed() || settings().backend.hardened { size } else { 0 },
        );
    }
    slot.block.set(block);
    slot.size.set(size);
    slot.sites[0].set(site.address());
    slot.sites[1].set(0);
    slot.count_touched(len);
    COUNTS.allocated.fetch_add(size, Relaxed);
    for count in [&segment.in_use, &COUNTS.live, &COUNTS.guarded] {
        count.fetch_add(1, Relaxed);
    }
    // Release pairs with the Acquire in `live`.
    slot.state.store(LIVE, Release);
    Some(block)
}

impl Slot {
    fn block(&self) -> Option<Block> {
        let sites = self.sites.each_ref().map(Plain::get);
        let block = Block {
            address: self.block.get(),
            size: self.size.get(),
            source: Family::Malloc.into(),
            sites,
        };
        Some(block).filter(|block| block.address != 0)
    }
}

/// The slot of a live block. Anything else is reported; `freed` says what it is to pass a freed
/// one.
fn live(block: usize, freed: &str) -> (&'static Segment, &'static Slot) {
    let (segment, slot) = slot_at(block).expect("the caller has found it in the pool");
    // Acquire pairs with the Release in `alloc`.
    let what = match (slot.state.load(Acquire), slot.block.get() == block) {
        (LIVE, true) => return (segment, slot),
        (_, true) => freed,
        _ => "interior pointer",
    };
    fault::abort(format_args!("{what}"), block, slot.block())
}

pub fn size(block: usize) -> usize {
    live(block, "use after free").1.size.get()
}

/// # Safety
/// The caller gives up `block`, which the pool contains.
#[inline(never)]
pub unsafe fn free(block: usize) {
    let (segment, slot) = live(block, "double free");
    // Relaxed: `live` has acquired.
    if slot.state.compare_exchange(LIVE, CHANGING, Relaxed, Relaxed).is_err() {
        fault::abort(format_args!("double free"), block, slot.block());
    }
    let (start, len) = pages(block, slot.size.get());
    // SAFETY: the bytes are on the block's pages, which the caller gives up.
    unsafe {
        for (mut bytes, what) in
            canaries(block, slot.size.get()).into_iter().zip(["before the start", "past the end"])
        {
            if let Some(address) = bytes.find(|&address| *(address as *const u8) != CANARY) {
                fault::abort(
                    format_args!("red zone overwritten (write {what})"),
                    address,
                    slot.block(),
                );
            }
        }
        slot.sites[1].set(Site::here(DEPTH).address());
        if !segment.is_current() && discard(start..start + len) {
            slot.count_discarded(len);
        }
        if !segment.is_open.get() {
            sys::protect(start, len, libc::PROT_NONE);
        }
    }
    segment.in_use.fetch_sub(1, Relaxed);
    COUNTS.live.fetch_sub(1, Relaxed);
    COUNTS.allocated.fetch_sub(slot.size.get(), Relaxed);
    // Release pairs with the Acquire in `alloc`.
    slot.state.store(FREE, Release);
}

/// Reports and aborts if `address`, which the instruction at `at` could not touch, is in the pool.
pub fn report_if_ours(address: usize, at: Registers, access: &str) {
    let Some((_, slot)) = slot_at(address) else { return };
    let what = match slot.block() {
        Some(block) if block.sites[1] != 0 => "use after free (",
        Some(block) if address >= block.address => "heap overflow (",
        _ => "heap underflow (",
    };
    let place = match slot.block() {
        Some(block) if address >= block.address + block.size => " past the end",
        Some(block) if address >= block.address => "",
        _ => " before the start",
    };
    fault::abort_from(
        Some(Site::interrupted_at(at)),
        format_args!("{what}{access}{place})"),
        address,
        slot.block(),
    );
}
