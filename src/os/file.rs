//! Files, for start-up and for reports. These are bare system calls, so no wrapper sees them.

use super::arch::syscall;
use super::sys::{checked, unmap};
use core::ffi::CStr;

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

    /// Waits until no other process has the file locked, and locks it.
    pub fn lock(&self) {
        // SAFETY: no memory changes.
        unsafe { syscall(libc::SYS_flock, [self.0 as usize, libc::LOCK_EX as usize, 0, 0, 0, 0]) };
    }

    /// Closing is not enough, if another thread has forked meanwhile.
    pub fn unlock(&self) {
        // SAFETY: no memory changes.
        unsafe { syscall(libc::SYS_flock, [self.0 as usize, libc::LOCK_UN as usize, 0, 0, 0, 0]) };
    }

    pub fn truncate(&self) {
        // SAFETY: no memory changes.
        unsafe { syscall(libc::SYS_ftruncate, [self.0 as usize, 0, 0, 0, 0, 0]) };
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

/// Gives the file at `from` the name `to`, or removes it if that fails.
pub fn rename(from: &CStr, to: &CStr) -> Result<(), i32> {
    let (here, from) = (libc::AT_FDCWD as usize, from.as_ptr() as usize);
    // SAFETY: the kernel only reads the paths.
    unsafe {
        let result =
            checked(syscall(libc::SYS_renameat2, [here, from, here, to.as_ptr() as usize, 0, 0]));
        result.map(drop).inspect_err(|_| _ = syscall(libc::SYS_unlinkat, [here, from, 0, 0, 0, 0]))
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

/// The start of a small file, such as one in `/proc`, without the white space around it.
pub fn read_start<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    Some(File::open(path, libc::O_RDONLY).ok()?.read(buffer).trim_ascii())
}

/// Calls `visit` with each record of a file, cut to the length of `record`. Records end with `end`.
pub fn for_each_record(path: &CStr, end: u8, record: &mut [u8], visit: &mut dyn FnMut(&[u8])) {
    let Ok(file) = File::open(path, libc::O_RDONLY) else { return };
    let (mut len, mut buffer) = (0, [0; 512]);
    while let bytes @ [_, ..] = file.read(&mut buffer) {
        for &byte in bytes {
            if byte == end {
                visit(&record[..core::mem::take(&mut len)]);
            } else if len < record.len() {
                record[len] = byte;
                len += 1;
            }
        }
    }
}

/// This process's folder in `/proc`. Under `self` some files are empty or gone once the first thread
/// has exited.
pub fn own_folder() -> &'static [u8] {
    let has_thread_self = File::open(c"/proc/thread-self", libc::O_PATH).is_ok();
    if has_thread_self { b"/proc/thread-self/" } else { b"/proc/self/" }
}

/// The file `name` there.
fn own_in_proc(name: &[u8]) -> [u8; 32] {
    let mut path = [0; 32];
    path[..31].iter_mut().zip(own_folder().iter().chain(name)).for_each(|(to, from)| *to = *from);
    path
}

/// Opens that file for reading.
pub fn open_own(name: &[u8]) -> Result<File, i32> {
    File::open(CStr::from_bytes_until_nul(&own_in_proc(name)).unwrap_or_default(), libc::O_RDONLY)
}

/// The path of the executable; empty without `/proc`.
pub fn executable(buffer: &mut [u8]) -> &[u8] {
    let link = own_in_proc(b"exe");
    let (link, start) = (link.as_ptr() as usize, buffer.as_mut_ptr() as usize);
    let args = [libc::AT_FDCWD as usize, link, start, buffer.len(), 0, 0];
    // SAFETY: the kernel writes within the slice.
    let len = checked(unsafe { syscall(libc::SYS_readlinkat, args) }).unwrap_or(0);
    &buffer[..len]
}
