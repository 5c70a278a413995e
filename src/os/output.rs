//! Where reports go: the stderr that the process started with, or a file.
//!
//! Programs close stderr and reuse its descriptor, so we keep a copy, and before each report check
//! that a descriptor still leads to the same file. An output file is opened anew for each report.

use super::plain::{Link, Plain};
use super::sys::{self, File};
use super::text::{Escaped, Writer};
use core::ffi::CStr;
use core::fmt::Write;

/// The longest path, with its terminator.
pub const PATH_MAX: usize = 4096;

/// A path in which `%p` stands for the process id and `%%` for `%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern<'a> {
    /// The working directory at start-up; empty if `name` is absolute.
    pub directory: &'a [u8],
    pub name: &'a [u8],
}

struct PathBuffer([u8; PATH_MAX], usize);

impl PathBuffer {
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
    fn expand(&self, path: &mut PathBuffer) -> core::fmt::Result {
        if !self.directory.is_empty() {
            path.push(self.directory)?;
            path.push(b"/")?;
        }
        let mut rest = self.name;
        loop {
            rest = match rest {
                [] => return Ok(()),
                [b'%', b'p', rest @ ..] => write!(path, "{}", sys::pid()).map(|()| rest)?,
                [b'%', byte @ b'%', rest @ ..] | [byte, rest @ ..] => {
                    path.push(&[*byte]).map(|()| rest)?
                }
            }
        }
    }

    /// Lets `report` write to the file. The first failure gets a line on stderr, which `warned`
    /// remembers.
    #[inline(never)]
    pub fn write(
        &self,
        flags: i32,
        warned: &Plain<bool>,
        report: &mut dyn FnMut(&mut Writer),
    ) -> bool {
        let mut path = PathBuffer([0; PATH_MAX], 0);
        let result = self.expand(&mut path).or(Err(libc::ENAMETOOLONG)).and_then(|()| {
            let path = CStr::from_bytes_until_nul(&path.0).or(Err(libc::EINVAL))?;
            let file = File::open(path, libc::O_WRONLY | libc::O_CREAT | flags)?;
            let mut out = Writer::new(file.0);
            report(&mut out);
            out.flush()
        });
        if let Err(error) = result
            && !warned.get()
        {
            warned.set(true);
            let (name, why) = (Escaped(self.name), Escaped(describe(error)));
            to_stderr(&mut |out| writeln!(out, "slubmalloc: cannot write \"{name}\": {why}"));
        }
        result.is_ok()
    }
}

fn describe(error: i32) -> &'static [u8] {
    unsafe extern "C" {
        fn strerrordesc_np(error: i32) -> *const core::ffi::c_char;
    }
    // SAFETY: unlike `strerror`, it only looks into a static table; the result is null or text.
    unsafe {
        strerrordesc_np(error)
            .as_ref()
            .map_or(b"unknown error", |text| CStr::from_ptr(text).to_bytes())
    }
}

static FILE: Link<Pattern<'static>> = Plain::zero();
static WARNED: Plain<bool> = Plain::zero();
static PINNED: Plain<bool> = Plain::zero();
static COPY: Plain<u32> = Plain::zero();
static IDENTITY: [Plain<u64>; 2] = [Plain::zero(), Plain::zero()];

/// Notes where reports go from now on. Called once, at start-up.
pub fn pin(file: Option<&'static Pattern<'static>>) {
    FILE.set(file);
    PINNED.set(true);
    if let Some(status) = sys::status(2) {
        IDENTITY[0].set(status.st_dev);
        IDENTITY[1].set(status.st_ino);
        // High up, away from the numbers that shells and programs count on.
        COPY.set(sys::duplicate(2, 700).or_else(|| sys::duplicate(2, 20)).unwrap_or(2) as u32);
    }
}

fn to_stderr(report: &mut dyn FnMut(&mut Writer)) {
    let identity = (IDENTITY[0].get(), IDENTITY[1].get());
    let same = |fd: &i32| sys::status(*fd).is_some_and(|now| (now.st_dev, now.st_ino) == identity);
    if let Some(fd) =
        if PINNED.get() { [2, COPY.get() as i32].into_iter().find(same) } else { Some(2) }
    {
        report(&mut Writer::new(fd));
    }
}

/// Lets `report` write to where reports go.
pub fn report(mut report: impl FnMut(&mut Writer)) {
    match FILE.get() {
        Some(file) => _ = file.write(libc::O_APPEND, &WARNED, &mut report),
        None => to_stderr(&mut report),
    }
}

/// Reports, on stderr if the file cannot be written, and aborts.
pub fn fatal(mut report: impl FnMut(&mut Writer)) -> ! {
    if !FILE.get().is_some_and(|file| file.write(libc::O_APPEND, &WARNED, &mut report)) {
        to_stderr(&mut report);
    }
    // SAFETY: `abort` has no precondition.
    unsafe { libc::abort() }
}
