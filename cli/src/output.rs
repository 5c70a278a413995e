//! Writing to the standard output, and the forms of numbers and names there.

use anyhow::Result;
use std::io::{ErrorKind, Write};

/// False if the reader has gone.
pub fn try_print(bytes: &[u8]) -> Result<bool> {
    let mut out = std::io::stdout();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}

pub fn print(bytes: &[u8]) -> Result<()> {
    try_print(bytes).map(drop)
}

/// Such as `12.3 MiB`.
pub fn bytes(count: f64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB"];
    let unit = (count.abs().max(1.0).log2() as usize / 10).min(units.len() - 1);
    format!("{:.*} {}", usize::from(unit > 0), count / 1024f64.powi(unit as i32), units[unit])
}

/// A name from a program or a file, with nothing in it that a terminal would obey.
pub fn printable(name: &str) -> String {
    name.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
