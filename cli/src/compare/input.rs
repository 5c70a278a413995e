//! The command's own standard input, which every run must get too.

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use std::fs::File;
use std::io::{IsTerminal, Read, stdin};
use std::os::fd::AsFd;
use tempfile::NamedTempFile;

const MOST_BYTES: u64 = 1 << 30;
/// Build servers and ssh leave a pipe open with nothing to come.
const PATIENCE_MS: u16 = 1000;

/// What is left of a redirected standard input, if any of it comes within `wait_ms`.
fn rest(wait_ms: u16) -> Result<Option<NamedTempFile>> {
    let input = stdin();
    if input.is_terminal()
        || poll(&mut [PollFd::new(input.as_fd(), PollFlags::POLLIN)], wait_ms)? == 0
    {
        return Ok(None);
    }
    let (mut copy, input) =
        (NamedTempFile::new()?, File::from(input.as_fd().try_clone_to_owned()?));
    let len = match std::io::copy(&mut input.take(MOST_BYTES + 1), &mut copy) {
        // As `nohup` leaves it.
        Err(error) if error.raw_os_error() == Some(nix::libc::EBADF) => 0,
        result => result?,
    };
    ensure!(
        len <= MOST_BYTES,
        "the standard input has more than 1 GiB; put it in a file for --input"
    );
    Ok((len > 0).then_some(copy))
}

/// A copy of the standard input, if that is redirected and not empty.
pub fn take() -> Result<Option<NamedTempFile>> {
    rest(PATIENCE_MS)
}

/// Fails if the standard input has something that the runs have not had.
pub fn ensure_none(why: &str) -> Result<()> {
    ensure!(rest(0)?.is_none(), "{why}");
    Ok(())
}
