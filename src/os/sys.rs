//! The system calls for memory and time. With default settings these are `mmap`, `munmap`,
//! `mremap`, `madvise`, `futex` and `clock_gettime`.
//!
//! Calls that take pages away go through libc's own functions, as those of glibc's malloc do: UCX
//! and Open MPI patch these to learn which of their pinned buffers are gone. All others are bare.
//! Neither way passes through a wrapper that a program or a preloaded library has interposed.

use super::arch::syscall;
use super::clib::{Function, functions};
use super::errno::keeping_errno;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use once_cell::race::OnceNonZeroUsize;

functions! {
    MUNMAP = c"munmap": fn(usize, usize, usize, usize, usize) -> isize;
    MREMAP = c"mremap": fn(usize, usize, usize, usize, usize) -> isize;
    MADVISE = c"madvise": fn(usize, usize, usize, usize, usize) -> isize;
    GETCPU = c"getcpu": fn(*mut u32, *mut u32) -> i32;
}

/// Makes the call `number` through `function`. Those that return an `int` set only 32 bits.
///
/// # Safety
/// As for [`syscall`].
unsafe fn through_libc(
    function: &Function<unsafe extern "C" fn(usize, usize, usize, usize, usize) -> isize>,
    number: i64,
    [a, b, c, d]: [usize; 4],
) -> Option<usize> {
    // SAFETY: the caller's promise. A function ignores the registers that it does not take.
    let result = unsafe {
        match function.in_libc() {
            Some(function) => keeping_errno(|| function(a, b, c, d, 0)),
            None => syscall(number, [a, b, c, d, 0, 0]).max(-1),
        }
    };
    (result as i32 != -1).then_some(result as usize)
}

/// The kernel's result, or its error number.
pub(super) fn checked(result: isize) -> Result<usize, i32> {
    match result {
        -4095..0 => Err(-result as i32),
        _ => Ok(result as usize),
    }
}

static SIZE: OnceNonZeroUsize = OnceNonZeroUsize::new();

/// The size of the kernel's pages.
#[inline]
pub fn page_size() -> usize {
    // SAFETY: reads the auxiliary vector, which is there before any code runs and has this entry.
    SIZE.get_or_init(|| unsafe {
        NonZeroUsize::new_unchecked(libc::getauxval(libc::AT_PAGESZ) as _)
    })
    .get()
}

/// Maps `len` zero bytes, at `hint` if that is free.
pub fn map(hint: usize, len: usize) -> Option<usize> {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: without MAP_FIXED no existing memory changes.
    checked(unsafe { syscall(libc::SYS_mmap, [hint, len, access as usize, flags as usize, !0, 0]) })
        .ok()
}

/// Sets what may be done with a range; false if the kernel refuses. Not for default settings.
///
/// # Safety
/// Nothing relies on the access that it takes away.
pub unsafe fn protect(start: usize, len: usize, access: i32) -> bool {
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_mprotect, [start, len, access as usize, 0, 0, 0]) == 0 }
}

/// Unmaps a range; false if the kernel refuses, and the range then stays as it is.
///
/// # Safety
/// The range is ours and unused.
pub unsafe fn unmap(start: usize, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { through_libc(&MUNMAP, libc::SYS_munmap, [start, len, 0, 0]) }.is_some()
}

/// Grows a range, moving its pages if need be. On failure nothing changes.
///
/// # Safety
/// The range is ours, and nothing uses its old addresses afterwards.
pub unsafe fn remap(start: usize, len: usize, new_len: usize) -> Option<usize> {
    let may_move = libc::MREMAP_MAYMOVE as usize;
    // SAFETY: the caller's promise.
    unsafe { through_libc(&MREMAP, libc::SYS_mremap, [start, len, new_len, may_move]) }
}

/// Gives `advice` that takes pages away; false if the kernel refuses.
///
/// # Safety
/// Nothing needs the contents of the pages.
pub(super) unsafe fn take_away(pages: Range<usize>, advice: i32) -> bool {
    let args = [pages.start, pages.len(), advice as usize, 0];
    // SAFETY: the caller's promise.
    unsafe { through_libc(&MADVISE, libc::SYS_madvise, args) }.is_some()
}

/// Advice that leaves this process's view of memory as it is.
#[derive(Clone, Copy)]
pub enum Advice {
    Huge = 14,
    NoHuge = 15,
    WipeOnFork = 18,
    Cold = 20,
    PopulateForReading = 22,
    Populate = 23,
}

/// Gives advice; false if the kernel does not take it.
pub fn advise(start: usize, len: usize, advice: Advice) -> bool {
    // SAFETY: none of these changes the contents of memory in this process.
    unsafe { syscall(libc::SYS_madvise, [start, len, advice as usize, 0, 0, 0]) == 0 }
}

/// Asks for the pages of a range to come from NUMA node `node`, where it has any.
pub fn prefer_node(start: usize, len: usize, node: usize) {
    let mask = 1u64 << node;
    let (preferred, mask) = (libc::MPOL_PREFERRED as usize, &raw const mask as usize);
    // SAFETY: placement does not change contents, and the mask outlives the call. The kernel reads
    // one bit less than it is told.
    unsafe { syscall(libc::SYS_mbind, [start, len, preferred, mask, 65, 0]) };
}

/// The CPU and the NUMA node that run this thread.
pub fn cpu_and_node() -> (usize, usize) {
    static MISSING: super::plain::Plain<bool> = super::plain::Plain::zero();
    let (mut cpu, mut node) = (0u32, 0u32);
    // SAFETY: either writes the two integers. glibc has the function, which uses the vDSO, from
    // 2.29.
    unsafe {
        match if MISSING.get() { None } else { GETCPU.in_process() } {
            Some(getcpu) => _ = keeping_errno(|| getcpu(&mut cpu, &mut node)),
            None => {
                MISSING.set(true);
                syscall(libc::SYS_getcpu, [&raw mut cpu as _, &raw mut node as _, 0, 0, 0, 0]);
            }
        }
    }
    (cpu as usize, node as usize)
}

/// How many CPUs may run this thread. For start-up: sandboxes need not allow the call.
pub fn cpus() -> usize {
    let mut mask = [0u64; 16];
    let args = [0, size_of_val(&mask), mask.as_mut_ptr() as usize, 0, 0, 0];
    // SAFETY: the kernel writes within the mask.
    if unsafe { syscall(libc::SYS_sched_getaffinity, args) } < 0 {
        return mask.len() * 64;
    }
    mask.iter().map(|word| word.count_ones() as usize).sum()
}

/// Sleeps while `word` is `expected`, for at most `timeout_us` microseconds if given.
pub fn wait(word: &AtomicU32, expected: u32, timeout_us: Option<u64>) {
    let time = timeout_us.map(|us| [us / 1_000_000, us % 1_000_000 * 1000]);
    let time = time.as_ref().map_or(0, |time| time.as_ptr() as usize);
    let op = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let args = [word.as_ptr() as usize, op, expected as usize, time, 0, 0];
    // SAFETY: the kernel only reads the word and the time.
    unsafe { syscall(libc::SYS_futex, args) };
}

/// Wakes one thread that sleeps on `word`.
pub fn wake(word: &AtomicU32) {
    let op = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: no memory changes.
    unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, op, 1, 0, 0, 0]) };
}

/// Sleeps, through `futex`, which sandboxes allow.
pub fn sleep_us(us: u64) {
    wait(&AtomicU32::new(0), 0, Some(us));
}

#[inline]
fn read_clock(clock: libc::clockid_t) -> (u64, u64) {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: glibc's wrapper goes through the vDSO and writes `time`.
    keeping_errno(|| unsafe { libc::clock_gettime(clock, &mut time) });
    (time.tv_sec as u64, time.tv_nsec as u64)
}

/// A coarse monotonic clock in milliseconds; 0 if it cannot be read.
#[inline]
pub fn now_ms() -> u64 {
    let (seconds, nanoseconds) = read_clock(libc::CLOCK_MONOTONIC_COARSE);
    seconds * 1000 + nanoseconds / 1_000_000
}

/// The fine clock, in microseconds; 0 if it cannot be read.
pub fn now_us() -> u64 {
    let (seconds, nanoseconds) = read_clock(libc::CLOCK_MONOTONIC);
    seconds * 1_000_000 + nanoseconds / 1000
}

/// Puts pages that cannot be touched in place of a range. Unlike `mprotect`, it is a call that sandboxes allow.
///
/// # Safety
/// The range is the caller's, and is only to be unmapped from now on.
pub unsafe fn wall_off(start: usize, len: usize) -> bool {
    let flags =
        (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE) as usize;
    // SAFETY: the caller's promise.
    checked(unsafe {
        syscall(libc::SYS_mmap, [start, len, libc::PROT_NONE as usize, flags, !0, 0])
    })
    .is_ok()
}
