//! Text output that needs no heap.

use super::sys;
use core::fmt::{self, Write};

/// A buffered writer to a file descriptor. Up to 1 KiB goes out in one call.
pub struct Writer {
    fd: i32,
    len: usize,
    error: Option<i32>,
    buffer: [u8; 1024],
}

impl Writer {
    pub fn new(fd: i32) -> Writer {
        Writer { fd, len: 0, error: None, buffer: [0; 1024] }
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.len == self.buffer.len() {
                let _ = self.flush();
            }
            self.buffer[self.len] = byte;
            self.len += 1;
        }
    }

    /// Makes `write!` infallible; `flush` tells of errors.
    pub fn write_fmt(&mut self, text: fmt::Arguments) {
        let _ = fmt::write(self, text);
    }

    /// Writes what is buffered, and returns the first error so far.
    pub fn flush(&mut self) -> Result<(), i32> {
        let result = sys::write_all(self.fd, &self.buffer[..self.len]);
        self.len = 0;
        self.error = self.error.or(result.err());
        self.error.map_or(Ok(()), Err)
    }
}

impl Write for Writer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes(text.as_bytes());
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

/// A user's bytes, shown on one line and valid inside a JSON string.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '"' | '\\' => write!(out, "\\{c}")?,
                    _ if c.is_control() => write!(out, "\\u{:04x}", c as u32)?,
                    _ => out.write_char(c)?,
                }
            }
            if !chunk.invalid().is_empty() {
                out.write_char(char::REPLACEMENT_CHARACTER)?;
            }
        }
        Ok(())
    }
}

/// Prints one line on stderr.
pub fn warn(message: fmt::Arguments) {
    writeln!(Writer::new(2), "slubmalloc: {message}");
}

/// Reports one line and aborts.
#[cold]
pub fn die(message: fmt::Arguments) -> ! {
    super::output::fatal(|out| writeln!(out, "slubmalloc: {message}"))
}

/// A fault of the program that the default build detects.
#[derive(Clone, Copy)]
pub enum Misuse {
    DoubleFree,
    NoBlock,
    CorruptList,
    WrongCache,
}

/// Reports `fault` at `address` and aborts.
#[cold]
#[inline(never)]
pub fn misuse(fault: Misuse, address: usize) -> ! {
    let what = match fault {
        Misuse::DoubleFree => "double free of",
        Misuse::NoBlock => "invalid pointer or double free: no block starts at",
        Misuse::CorruptList => "corrupt free list (a write after free?) near",
        Misuse::WrongCache => "free to the wrong cache of",
    };
    die(format_args!("{what} {address:#x}"))
}
