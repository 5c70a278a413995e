//! Where reports go: the stderr that the process started with, or a file.
//!
//! Programs close stderr and reuse its descriptor, so we keep a copy, and before each report check
//! that a descriptor still leads to the same file. An output file is opened anew for each report.

use super::clib;
use super::file::{self, File};
use super::plain::{Link, Plain};
use super::text::{Escaped, Writer};
use core::ffi::CStr;
use core::fmt::Write;
use core::sync::atomic::Ordering::Relaxed;

/// The longest path, with its terminator.
pub const PATH_MAX: usize = 4096;

/// A path in which `%p` stands for the process id, `%e` for the executable's name, `%n` for the
/// number of the report, from 1, and `%%` for `%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern<'a> {
    /// The working directory at start-up; empty if `name` is absolute.
    pub directory: &'a [u8],
    pub name: &'a [u8],
}

/// What is remembered of the reports to one pattern.
#[derive(Default)]
pub struct Series {
    // Relaxed: they guard no data.
    written: core::sync::atomic::AtomicUsize,
    warned: core::sync::atomic::AtomicBool,
}

impl Series {
    pub const fn new() -> Series {
        Series {
            written: core::sync::atomic::AtomicUsize::new(0),
            warned: core::sync::atomic::AtomicBool::new(false),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.written.load(Relaxed) == 0
    }
}

/// A path that is built in pieces, and always has its terminator.
pub struct PathBuffer([u8; PATH_MAX], usize);

impl PathBuffer {
    /// The path that `text` spells; an empty one if that is too long.
    pub fn of(text: core::fmt::Arguments) -> PathBuffer {
        let mut path = PathBuffer([0; PATH_MAX], 0);
        if path.write_fmt(text).is_err() {
            path.0[0] = 0;
        }
        path
    }

    /// The same for `parts`, one after the other.
    pub fn joined(parts: &[&[u8]]) -> PathBuffer {
        let mut path = PathBuffer([0; PATH_MAX], 0);
        if parts.iter().try_for_each(|part| path.push(part)).is_err() {
            path.0[0] = 0;
        }
        path
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    #[inline(never)]
    fn push_executable_name(&mut self) -> core::fmt::Result {
        let mut path = [0; PATH_MAX];
        self.push(file::executable(&mut path).rsplit(|&c| c == b'/').next().unwrap_or_default())
    }

    fn push(&mut self, bytes: &[u8]) -> core::fmt::Result {
        let room = self.0[..PATH_MAX - 1].get_mut(self.1..self.1 + bytes.len());
        room.ok_or(core::fmt::Error)?.copy_from_slice(bytes);
        self.1 += bytes.len();
        Ok(())
    }
}

impl Write for PathBuffer {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        self.push(text.as_bytes())
    }
}

impl Pattern<'_> {
    /// The name that stands for the standard output.
    pub const STDOUT: &'static [u8] = b"/dev/stdout";

    fn expand(&self, path: &mut PathBuffer, number: usize) -> core::fmt::Result {
        if !self.directory.is_empty() {
            path.push(self.directory)?;
            path.push(b"/")?;
        }
        let mut rest = self.name;
        loop {
            rest = match rest {
                [] => return Ok(()),
                [b'%', b'p', rest @ ..] => write!(path, "{}", file::pid()).map(|()| rest)?,
                [b'%', b'n', rest @ ..] => write!(path, "{number}").map(|()| rest)?,
                [b'%', b'e', rest @ ..] => path.push_executable_name().map(|()| rest)?,
                [b'%', byte @ b'%', rest @ ..] | [byte, rest @ ..] => {
                    path.push(&[*byte]).map(|()| rest)?
                }
            }
        }
    }

    /// Lets `report` write to the file, which is opened with `flags`. The first failure in a series
    /// gets a line on stderr.
    #[inline(never)]
    pub fn write(
        &self,
        flags: i32,
        series: &Series,
        report: &mut dyn FnMut(&File, &mut Writer),
    ) -> bool {
        let (mut path, number) =
            (PathBuffer([0; PATH_MAX], 0), series.written.fetch_add(1, Relaxed) + 1);
        let result = self.expand(&mut path, number).or(Err(libc::ENAMETOOLONG)).and_then(|()| {
            // A copy shares its position with the program's own output, and may be a socket.
            let file = match self.name {
                Pattern::STDOUT => File(file::duplicate(1, 3).ok_or(libc::EBADF)?),
                _ => File::open(path.as_c_str(), libc::O_CREAT | flags)?,
            };
            let mut out = Writer::new(file.0);
            report(&file, &mut out);
            out.flush()
        });
        self.note(result, series)
    }

    /// Replaces the file by what `report` writes, so that a reader sees the old or the new. What is no
    /// plain file is appended to.
    #[inline(never)]
    pub fn replace(&self, series: &Series, report: &mut dyn FnMut(&mut Writer)) -> bool {
        let (mut path, number) = (PathBuffer([0; PATH_MAX], 0), series.written.load(Relaxed) + 1);
        let is_plain = |path: &PathBuffer| {
            let there = File::open(path.as_c_str(), libc::O_PATH | libc::O_NOFOLLOW).ok();
            there
                .and_then(|file| file::status(file.0))
                .is_none_or(|it| it.st_mode & libc::S_IFMT == libc::S_IFREG)
        };
        if self.name == Pattern::STDOUT
            || self.expand(&mut path, number).is_err()
            || !is_plain(&path)
        {
            return self.write(libc::O_WRONLY | libc::O_APPEND, series, &mut |_, out| report(out));
        }
        let (mut partial, turn) =
            (PathBuffer(path.0, path.1), series.written.fetch_add(1, Relaxed));
        _ = write!(partial, ".{}-{turn}.tmp", file::pid());
        let result = File::open(partial.as_c_str(), libc::O_CREAT | libc::O_EXCL | libc::O_WRONLY)
            .and_then(|file| {
                let mut out = Writer::new(file.0);
                report(&mut out);
                // After a failure there is no new name, and so the file goes.
                let written = out.flush();
                written.and(file::rename(
                    partial.as_c_str(),
                    if written.is_ok() { path.as_c_str() } else { c"" },
                ))
            });
        self.note(result, series)
    }

    fn note(&self, result: Result<(), i32>, series: &Series) -> bool {
        if let Err(error) = result
            && !series.warned.swap(true, Relaxed)
        {
            let (name, why) = (Escaped(self.name), Escaped(clib::describe(error)));
            to_stderr(&mut |out| writeln!(out, "slubmalloc: cannot write \"{name}\": {why}"));
        }
        result.is_ok()
    }
}

static FILE: Link<Pattern<'static>> = Plain::zero();
static SERIES: Series = Series::new();
static IS_ABORTING: Plain<bool> = Plain::zero();
static PINNED: Plain<bool> = Plain::zero();
static COPY: Plain<u32> = Plain::zero();
static IDENTITY: [Plain<u64>; 2] = [Plain::zero(), Plain::zero()];

/// Notes where reports go from now on. Called once, at start-up.
pub fn pin(file: Option<&'static Pattern<'static>>) {
    FILE.set(file);
    PINNED.set(true);
    if let Some(status) = file::status(2) {
        IDENTITY[0].set(status.st_dev);
        IDENTITY[1].set(status.st_ino);
        // High up, away from the numbers that shells and programs count on.
        COPY.set(file::duplicate(2, 700).or_else(|| file::duplicate(2, 20)).unwrap_or(2) as u32);
    }
}

fn to_stderr(report: &mut dyn FnMut(&mut Writer)) {
    let identity = (IDENTITY[0].get(), IDENTITY[1].get());
    let same = |fd: &i32| file::status(*fd).is_some_and(|now| (now.st_dev, now.st_ino) == identity);
    if let Some(fd) =
        if PINNED.get() { [2, COPY.get() as i32].into_iter().find(same) } else { Some(2) }
    {
        report(&mut Writer::new(fd));
    }
}

fn append(file: &Pattern, report: &mut dyn FnMut(&mut Writer)) -> bool {
    file.write(libc::O_WRONLY | libc::O_APPEND, &SERIES, &mut |_, out| report(out))
}

/// Lets `report` write to where reports go.
pub fn report(mut report: impl FnMut(&mut Writer)) {
    match FILE.get() {
        Some(file) => _ = append(file, &mut report),
        None => to_stderr(&mut report),
    }
}

/// Whether we are ending the process ourselves, for a fault in the heap.
pub fn is_aborting() -> bool {
    IS_ABORTING.get()
}

/// Reports, on stderr if the file cannot be written, and aborts.
pub fn fatal(mut report: impl FnMut(&mut Writer)) -> ! {
    IS_ABORTING.set(true);
    if !FILE.get().is_some_and(|file| append(file, &mut report)) {
        to_stderr(&mut report);
    }
    // SAFETY: `abort` has no precondition.
    unsafe { libc::abort() }
}

/// Reports one line and aborts.
#[cold]
pub fn die(message: core::fmt::Arguments) -> ! {
    fatal(|out| writeln!(out, "slubmalloc: {message}"))
}
