//! Reading and writing text with no heap.

use super::{file, sys};
use core::fmt::{self, Write};

/// Gathers text for a file descriptor, and writes it with one call, so that what several processes
/// append to one file does not mix. Only if there is no memory for that does it write in pieces.
pub struct Writer {
    fd: i32,
    len: usize,
    error: Option<i32>,
    /// Replaces `first` once that is full.
    mapping: &'static mut [u8],
    first: [u8; 1024],
}

impl Writer {
    pub fn new(fd: i32) -> Writer {
        Writer { fd, len: 0, error: None, mapping: &mut [], first: [0; 1024] }
    }

    fn buffer(&mut self) -> &mut [u8] {
        if self.mapping.is_empty() { &mut self.first } else { self.mapping }
    }

    /// Replaces the mapping by `new`.
    fn remap(&mut self, new: &'static mut [u8]) {
        let old = core::mem::replace(&mut self.mapping, new);
        if !old.is_empty() {
            // SAFETY: it is a mapping of ours, and this was the only reference to it.
            unsafe { sys::unmap(old.as_ptr() as usize, old.len()) };
        }
    }

    fn make_room(&mut self) {
        let (len, size) = (self.len, (4 * self.len).max(64 << 10));
        let Some(start) = sys::map(0, size) else {
            _ = self.flush();
            return;
        };
        // SAFETY: the mapping is fresh.
        let larger = unsafe { core::slice::from_raw_parts_mut(start as *mut u8, size) };
        larger[..len].copy_from_slice(&self.buffer()[..len]);
        self.remap(larger);
    }

    /// The text, in place of writing it: a mapping that the caller is to unmap, and how much of that is
    /// used. `None` if there was no memory for all of it.
    pub fn into_mapping(mut self) -> Option<(&'static mut [u8], usize)> {
        if self.mapping.is_empty() && self.len > 0 {
            self.make_room();
        }
        let taken = (core::mem::take(&mut self.mapping), core::mem::take(&mut self.len));
        self.error.is_none().then_some(taken)
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.len == self.buffer().len() {
                self.make_room();
            }
            let len = self.len;
            self.buffer()[len] = byte;
            self.len += 1;
        }
    }

    /// Makes `write!` infallible; `flush` tells of errors.
    pub fn write_fmt(&mut self, text: fmt::Arguments) {
        let _ = fmt::write(self, text);
    }

    /// Writes what is buffered, and returns the first error so far.
    pub fn flush(&mut self) -> Result<(), i32> {
        let (fd, len) = (self.fd, core::mem::take(&mut self.len));
        let result = file::write_all(fd, &self.buffer()[..len]);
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
        self.remap(&mut []);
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

/// The number that the digits in `text` spell, saturating.
pub fn integer(text: &[u8]) -> Option<u64> {
    let digit = |sum: u64, c: &u8| {
        c.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add((c - b'0').into()))
    };
    text.first().and_then(|_| text.iter().try_fold(0, digit))
}

/// Prints one line on stderr.
pub fn warn(message: fmt::Arguments) {
    writeln!(Writer::new(2), "slubmalloc: {message}");
}
