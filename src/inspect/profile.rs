//! The heap profiler.
//!
//! Each byte allocated is equally likely to be sampled, so the gaps between samples are
//! exponential, and a block of `n` bytes is sampled with probability `1 - exp(-n / interval)`. It
//! then stands for the inverse of that many blocks. A sampled block gets pages of its own and keeps
//! its weight in their descriptor, so `free` stays on its fast path for all other blocks.

use super::stack::Site;
use crate::heap::{self, Thread, Via, Want, settings, thread};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::sys::File;
use crate::page::{self, Kind, Payload, Run};

/// Counts of blocks are kept in these fractions.
const PARTS: usize = 16;

zeroed_struct! {
    /// The payload of a run of kind `Block`; zeroes unless it is sampled.
    struct Sample {
        site: Plain<usize>,
        blocks: Plain<usize>,
        bytes: Plain<usize>,
    }
}
// SAFETY: integers alone.
unsafe impl Payload for Sample {}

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

#[cold]
fn draw_gap(thread: &Thread) {
    let seed = thread as *const Thread as u64;
    let state = thread.random.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(seed | 1);
    thread.random.set(state);
    let mixed = (state ^ state >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let uniform = ((mixed >> 11) + 1) as f64 / (1u64 << 53) as f64;
    thread.until_sample.set((-ln(uniform) * settings().profile_interval as f64) as usize + 1);
}

/// Counts `size` bytes if they hold no sample, and otherwise nothing.
#[inline(always)]
pub fn passes(thread: &Thread, size: usize) -> bool {
    let left = thread.until_sample.get();
    if size < left {
        thread.until_sample.set(left - size);
    }
    size < left
}

/// Counts `size` bytes, and says whether they are to be sampled.
pub fn is_due(size: usize) -> bool {
    let Some(thread) =
        thread::current().or_else(|| thread::enter().and_then(|_| thread::current()))
    else {
        return false;
    };
    if thread.until_sample.get() == 0 {
        draw_gap(thread);
    }
    let due = !passes(thread, size);
    if due {
        draw_gap(thread);
    }
    due
}

/// A block, sampled if it is due.
pub fn alloc(want: Want) -> Option<usize> {
    if !is_due(want.size) {
        return heap::alloc(want);
    }
    heap::alloc(Want { via: Via::Pages, ..want }).inspect(|&block| record(block, want.size))
}

/// Records a block of `size` bytes that was due. One from the reserve is passed over.
pub fn record(block: usize, size: usize) {
    let Some(run) = page::lookup(block).filter(|run| run.kind() == Kind::Block) else { return };
    let weight = 1.0 / one_minus_exp(size.max(1) as f64 / settings().profile_interval as f64);
    let (blocks, bytes) = ((weight * PARTS as f64 + 0.5) as usize, (weight * size as f64) as usize);
    let (site, sample) = (Site::here(), run.payload::<Sample>());
    site.sampled_live.add(blocks, bytes);
    site.sampled_total.add(blocks, bytes);
    sample.site.set(site as *const Site as usize);
    sample.blocks.set(blocks);
    sample.bytes.set(bytes);
}

/// Notes that a block in `run` is going away.
#[inline]
pub fn forget(run: &Run) {
    let sample = run.payload::<Sample>();
    if run.kind() == Kind::Block && sample.site.get() != 0 {
        // SAFETY: `record` stored the address of a site.
        let site = unsafe { &*(sample.site.get() as *const Site) };
        site.sampled_live.sub(sample.blocks.get(), sample.bytes.get());
        sample.site.set(0);
    }
}

/// Writes the profile in gperftools' text format. The figures are estimates for the whole heap, so
/// the reader does not scale them.
pub fn write() {
    static WARNED: Plain<bool> = Plain::zero();
    let Some(path) = settings().profile else { return };
    let figures = |site: &Site| {
        let (live, total) = (site.sampled_live.get(), site.sampled_total.get());
        [live.0.div_ceil(PARTS), live.1, total.0.div_ceil(PARTS), total.1]
    };
    let sites =
        || Site::all().filter(|site| figures(site)[2] > 0 && site.frames().next().is_some());
    path.write(libc::O_TRUNC, &WARNED, &mut |out| {
        let [a, b, c, d] =
            sites().map(figures).fold([0; 4], |sum, row| core::array::from_fn(|i| sum[i] + row[i]));
        writeln!(out, "heap profile: {a}: {b} [{c}: {d}] @ heapprofile");
        for site in sites() {
            let [a, b, c, d] = figures(site);
            write!(out, "{a}: {b} [{c}: {d}] @");
            site.frames().for_each(|frame| write!(out, " {frame:#x}"));
            writeln!(out);
        }
        writeln!(out, "\nMAPPED_LIBRARIES:");
        let (maps, mut buffer) = (File::open(c"/proc/self/maps", libc::O_RDONLY), [0; 512]);
        while let Ok(bytes @ [_, ..]) = maps.as_ref().map(|maps| maps.read(&mut buffer)) {
            out.bytes(bytes);
        }
    });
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
