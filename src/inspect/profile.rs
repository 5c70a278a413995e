//! The heap profiler.
//!
//! Each byte allocated is equally likely to be sampled, so the gaps between samples are
//! exponential, and a block of `n` bytes is sampled with probability `1 - exp(-n / interval)`. It
//! then stands for the inverse of that many blocks. A sampled block gets pages of its own and keeps
//! its weight in their descriptor. It is not in the side table, so its `free` misses the fast path,
//! which stays open for all other blocks.

use super::profile_file::{self, Measure};
use super::samples::{PARTS, Samples};
use crate::block::whole;
use crate::hardened;
use crate::heap::{self, Request};
use crate::os::output::Series;
use crate::os::plain::Plain;
use crate::page::{self, Run};
use crate::settings::{LIVE, Tier, settings};
use crate::thread::{self, Thread};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

// Relaxed: these guard no data.
/// The estimate of the live bytes, and the one from which the profile of the peak is written again.
/// While a thread writes it, that is `usize::MAX`.
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
static NEXT_PEAK: AtomicUsize = AtomicUsize::new(0);
static DUMPS: Series = Series::new();
static PEAK_DUMPS: Series = Series::new();
/// The profile shows the heap as it was at the user's limit, which the program's exit must not
/// undo.
static SHOWS_LIMIT: Plain<bool> = Plain::zero();

/// The natural logarithm of a positive, normal number; libc has none without libm.
fn ln(x: f64) -> f64 {
    let exponent = (x.to_bits() >> 52) as i32 - 1023;
    let mantissa = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1023 << 52);
    let z = (mantissa - 1.0) / (mantissa + 1.0);
    let series = (0..8).rev().fold(0.0, |sum, k| sum * z * z + 1.0 / f64::from(2 * k + 1));
    f64::from(exponent) * core::f64::consts::LN_2 + 2.0 * z * series
}

/// `1 - exp(-x)` for `x >= 0`, by doubling up from a small argument.
fn one_minus_exp(x: f64) -> f64 {
    let small = x.min(40.0) / 4096.0;
    (0..12).fold(small * (1.0 - small / 2.0 * (1.0 - small / 3.0)), |p, _| p * (2.0 - p))
}

#[inline(always)]
fn interval() -> usize {
    LIVE.profile_interval.get()
}

#[cold]
fn draw_gap(thread: &Thread) {
    let uniform = ((thread.next_random() >> 11) + 1) as f64 / (1u64 << 53) as f64;
    thread.sampling.interval.set(interval());
    thread.sampling.until_sample.set((-ln(uniform) * interval() as f64) as usize + 1);
}

/// Counts `size` bytes if they hold no sample, and otherwise nothing.
#[inline(always)]
fn passes(thread: &Thread, size: usize) -> bool {
    let left = thread.sampling.until_sample.get();
    if size < left {
        thread.sampling.until_sample.set(left - size);
    }
    size < left
}

/// Counts `size` bytes, and says whether they are to be sampled.
#[inline]
pub fn is_due(size: usize) -> bool {
    let Some(thread) =
        thread::current().or_else(|| thread::try_enter().and_then(|_| thread::current()))
    else {
        return false;
    };
    if thread.sampling.interval.get() != interval() {
        draw_gap(thread);
    }
    let due = !passes(thread, size);
    if due {
        draw_gap(thread);
    }
    due
}

/// A block from `get` for a `request` that is due, of `least` bytes and on pages of its own. Where a limit
/// leaves no room for those, it is an ordinary one: no call may fail for the sake of a sample.
pub fn alloc_due(
    request: Request,
    least: usize,
    get: impl Fn(Request) -> Option<usize>,
) -> Option<usize> {
    get(request.resized(least).for_tier(Some(Tier::Page))).or_else(|| get(request))
}

/// A block, sampled if it is due.
pub fn alloc(request: Request) -> Option<usize> {
    if !is_due(request.size) {
        return heap::alloc(request);
    }
    // It must not be smaller than the program may have been told.
    let told = heap::rounded_size(request)?;
    let block = alloc_due(request, told, heap::alloc)?;
    // SAFETY: the block is new.
    unsafe { record(block, request.size) };
    Some(block)
}

/// The same under the hardened backend, with `room` to grow.
pub fn alloc_hardened(request: Request, room: usize) -> Option<usize> {
    if !is_due(request.size) {
        return hardened::alloc(request, room);
    }
    // SAFETY: the block is new.
    alloc_due(request, request.size, |request| hardened::alloc(request, room))
        .inspect(|&block| unsafe { record(block, request.size) })
}

/// Records a block of `size` bytes that was due. One without a run of its own is passed over.
///
/// # Safety
/// The caller holds the block.
pub unsafe fn record(block: usize, size: usize) {
    let Some(run) = page::lookup(block).filter(|run| run.kind().is_block()) else { return };
    let weight = 1.0 / one_minus_exp(size.max(1) as f64 / interval() as f64);
    let (blocks, bytes) = ((weight * PARTS as f64 + 0.5) as usize, (weight * size as f64) as usize);
    let Some(samples) = Samples::here() else { return };
    samples.live.add(blocks, bytes);
    samples.total.add(blocks, bytes);
    let sample = &run.payload::<whole::Fields>().sample;
    sample.record.set(samples as *const Samples as usize);
    sample.blocks.set(blocks);
    sample.bytes.set(bytes);
    // SAFETY: the caller holds the block.
    unsafe { whole::remove_entry(run) };
    let live = LIVE_BYTES.fetch_add(bytes, Relaxed).wrapping_add(bytes);
    if let Some(path) = settings().profile_peak
        && NEXT_PEAK
            .fetch_update(Relaxed, Relaxed, |next| (live >= next).then_some(usize::MAX))
            .is_ok()
    {
        // It is written as the heap grows, so that it is there even if the kernel kills the
        // process.
        profile_file::write(&path, &PEAK_DUMPS, Measure::Live);
        NEXT_PEAK.store(live + live / 25, Relaxed);
    }
}

/// Notes that a block in `run` is going away.
#[inline(always)]
pub fn forget(run: &Run) {
    let sample = &run.payload::<whole::Fields>().sample;
    if run.kind().is_block() && sample.record.get() != 0 {
        // SAFETY: `record` stored the address of a record.
        let samples = unsafe { &*(sample.record.get() as *const Samples) };
        samples.live.sub(sample.blocks.get(), sample.bytes.get());
        LIVE_BYTES.fetch_sub(sample.bytes.get(), Relaxed);
        sample.record.set(0);
    }
}

/// Writes the profile of the heap as it is now.
pub fn write() {
    LIVE.profile_path().inspect(|path| profile_file::write(path, &DUMPS, Measure::Total));
}

pub fn write_at_limit() {
    write();
    let is_numbered = |name: &[u8]| name.windows(2).any(|pair| pair == b"%n");
    SHOWS_LIMIT.set(LIVE.profile_path().is_some_and(|path| !is_numbered(path.name)));
}

/// Writes what is still due when the process ends.
pub fn write_at_end() {
    if !SHOWS_LIMIT.get() {
        write();
    }
    settings()
        .profile_peak
        .filter(|_| PEAK_DUMPS.is_empty())
        .inspect(|path| profile_file::write(path, &PEAK_DUMPS, Measure::Live));
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_approximations_agree_with_libm() {
        for x in [1e-15, 3e-5, 0.1, 0.5, 0.99, 1.0, 2.5, 30.0, 1e4f64] {
            assert!((super::ln(x) - x.ln()).abs() < 1e-7, "ln {x}");
            assert!((super::one_minus_exp(x) / -(-x).exp_m1() - 1.0).abs() < 1e-6, "exp {x}");
        }
    }
}
