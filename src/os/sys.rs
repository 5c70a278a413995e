//! The system calls of the allocator. With default settings these are `mmap`, `munmap`, `mremap`,
//! `madvise`, `futex` and `clock_gettime`; the file calls serve reports and start-up.

use super::arch::syscall;
use super::plain::Plain;
use core::ffi::CStr;
use core::sync::atomic::AtomicU32;

/// The kernel's result, or its error number.
fn checked(result: isize) -> Result<usize, i32> {
    match result {
        -4095..0 => Err(-result as i32),
        _ => Ok(result as usize),
    }
}

/// The size of the kernel's pages.
#[inline]
pub fn page_size() -> usize {
    static SIZE: Plain<usize> = Plain::zero();
    #[cold]
    fn first() -> usize {
        // SAFETY: reads the auxiliary vector, which is there before any code runs.
        SIZE.set(unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize);
        SIZE.get()
    }
    match SIZE.get() {
        0 => first(),
        size => size,
    }
}

/// Maps `len` zero bytes, at `hint` if that is free.
pub fn map(hint: usize, len: usize) -> Option<usize> {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
    // SAFETY: without MAP_FIXED no existing memory changes.
    checked(unsafe { syscall(libc::SYS_mmap, [hint, len, access, flags, !0, 0]) }).ok()
}

/// Unmaps a range; false if the kernel refuses, and the range then stays as it is.
///
/// # Safety
/// The range is ours and unused.
pub unsafe fn unmap(start: usize, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_munmap, [start, len, 0, 0, 0, 0]) == 0 }
}

/// Grows a range, moving its pages if need be. On failure nothing changes.
///
/// # Safety
/// The range is ours, and nothing uses its old addresses afterwards.
pub unsafe fn remap(start: usize, len: usize, new_len: usize) -> Option<usize> {
    let may_move = libc::MREMAP_MAYMOVE as usize;
    // SAFETY: the caller's promise.
    checked(unsafe { syscall(libc::SYS_mremap, [start, len, new_len, may_move, 0, 0]) }).ok()
}

/// Returns pages to the system; they are zero afterwards only if this succeeds.
///
/// # Safety
/// Nothing needs the contents of the range.
pub unsafe fn discard(start: usize, len: usize) -> bool {
    let advice = libc::MADV_DONTNEED as usize;
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_madvise, [start, len, advice, 0, 0, 0]) == 0 }
}

/// Returns the pages that lie wholly between `start` and `end`, and says how many bytes went.
///
/// # Safety
/// As for [`discard`].
pub unsafe fn discard_within(start: usize, end: usize) -> usize {
    let start = super::align_up(start, page_size());
    let len = super::align_down(end, page_size()).saturating_sub(start);
    // SAFETY: a part of the caller's range.
    if len > 0 && unsafe { discard(start, len) } { len } else { 0 }
}

/// Advice that leaves this process's view of memory as it is.
#[derive(Clone, Copy)]
pub enum Advice {
    Huge = 14,
    NoHuge = 15,
    WipeOnFork = 18,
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
    // SAFETY: placement does not change contents, and the mask outlives the call.
    unsafe { syscall(libc::SYS_mbind, [start, len, preferred, mask, 64, 0]) };
}

/// The CPU and the NUMA node that run this thread.
pub fn cpu_and_node() -> (usize, usize) {
    unsafe extern "C" {
        fn getcpu(cpu: *mut u32, node: *mut u32) -> i32;
    }
    let (mut cpu, mut node) = (0, 0);
    // SAFETY: glibc's wrapper goes through the vDSO and writes the two integers.
    super::keeping_errno(|| unsafe { getcpu(&mut cpu, &mut node) });
    (cpu as usize, node as usize)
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

fn clock_us(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: glibc's wrapper goes through the vDSO and writes `time`.
    super::keeping_errno(|| unsafe { libc::clock_gettime(clock, &mut time) });
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// A coarse monotonic clock in milliseconds; 0 if it cannot be read.
pub fn now_ms() -> u64 {
    clock_us(libc::CLOCK_MONOTONIC_COARSE) / 1000
}

/// How many microseconds `work` takes.
pub fn time_us(work: impl FnOnce()) -> u64 {
    let started = clock_us(libc::CLOCK_MONOTONIC);
    work();
    clock_us(libc::CLOCK_MONOTONIC).saturating_sub(started)
}

/// The process id.
pub fn pid() -> usize {
    // SAFETY: no memory changes.
    unsafe { syscall(libc::SYS_getpid, [0; 6]) as usize }
}

/// Writes all of `bytes` to `fd`, or stops at the first error.
pub fn write_all(fd: i32, mut bytes: &[u8]) -> Result<(), i32> {
    while !bytes.is_empty() {
        let args = [fd as usize, bytes.as_ptr() as usize, bytes.len(), 0, 0, 0];
        // SAFETY: the kernel only reads the slice.
        match checked(unsafe { syscall(libc::SYS_write, args) }) {
            Ok(done) => bytes = bytes.get(done..).unwrap_or_default(),
            Err(libc::EINTR) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The status of the file behind `fd`.
pub fn status(fd: i32) -> Option<libc::stat> {
    let mut stat = core::mem::MaybeUninit::<libc::stat>::zeroed();
    let args = [fd as usize, stat.as_mut_ptr() as usize, 0, 0, 0, 0];
    // SAFETY: on both supported targets glibc's `stat` is the kernel's, and zeroes are valid.
    unsafe { (syscall(libc::SYS_fstat, args) == 0).then(|| stat.assume_init()) }
}

/// An open file of our own, closed on drop and on `exec`.
pub struct File(pub i32);

impl File {
    pub fn open(path: &CStr, flags: i32) -> Result<File, i32> {
        let flags = (flags | libc::O_CLOEXEC | libc::O_NOCTTY) as usize;
        let args = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags, 0o666, 0, 0];
        // SAFETY: the kernel only reads the path.
        checked(unsafe { syscall(libc::SYS_openat, args) }).map(|fd| File(fd as i32))
    }

    /// Reads into `buffer`; empty at the end or on an error.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        let args = [self.0 as usize, buffer.as_mut_ptr() as usize, buffer.len(), 0, 0, 0];
        // SAFETY: the kernel writes within the slice.
        let done = checked(unsafe { syscall(libc::SYS_read, args) }).unwrap_or(0);
        buffer.get(..done).unwrap_or_default()
    }

    /// Calls `inspect` with the whole file mapped.
    pub fn with_contents<T>(&self, inspect: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let len = status(self.0)?.st_size as usize;
        let (access, flags) = (libc::PROT_READ as usize, libc::MAP_PRIVATE as usize);
        let args = [0, len, access, flags, self.0 as usize, 0];
        // SAFETY: the mapping is new, `len` bytes long, and unmapped after its only borrow ends.
        unsafe {
            let start = checked(syscall(libc::SYS_mmap, args)).ok()?;
            let result = inspect(core::slice::from_raw_parts(start as *const u8, len));
            unmap(start, len);
            result
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { syscall(libc::SYS_close, [self.0 as usize, 0, 0, 0, 0, 0]) };
    }
}

/// A copy of `fd` at `lowest` or above, closed on `exec`.
pub fn duplicate(fd: i32, lowest: usize) -> Option<i32> {
    let args = [fd as usize, libc::F_DUPFD_CLOEXEC as usize, lowest, 0, 0, 0];
    // SAFETY: no memory changes.
    checked(unsafe { syscall(libc::SYS_fcntl, args) }).ok().map(|fd| fd as i32)
}

/// The working directory; empty if it has no name that fits.
pub fn working_directory(buffer: &mut [u8]) -> &[u8] {
    let args = [buffer.as_mut_ptr() as usize, buffer.len(), 0, 0, 0, 0];
    // SAFETY: the kernel writes within the slice.
    let with_terminator = checked(unsafe { syscall(libc::SYS_getcwd, args) }).unwrap_or(0);
    &buffer[..with_terminator.saturating_sub(1)]
}
