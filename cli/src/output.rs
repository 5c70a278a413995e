//! Writing to the standard output and to files, and the forms of numbers and names.

use anyhow::{Context, Result, ensure};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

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

pub fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

/// Fails now on what would otherwise fail only after a long wait.
pub fn check_writable(path: &Path) -> Result<()> {
    let cannot = || format!("cannot write {}", path.display());
    if path.exists() {
        ensure!(!path.is_dir(), "{}: it is a folder", cannot());
        return nix::unistd::access(path, nix::unistd::AccessFlags::W_OK).with_context(cannot);
    }
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    tempfile::tempfile_in(folder).map(drop).with_context(cannot)
}

/// A time as the settings take it, or a number of seconds.
pub fn seconds(text: &str) -> Result<Duration> {
    let bare =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let with_unit =
        allocator::c::tools::duration(text.trim().as_bytes()).map(Duration::from_millis);
    bare.or(with_unit)
        .filter(|time| time.as_secs() < 1 << 30)
        .context("expected seconds, or a time such as 500ms or 2m")
}
