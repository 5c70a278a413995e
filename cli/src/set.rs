//! `slubmalloc set` and `slubmalloc trim`.

use crate::output::{bytes, print};
use crate::remote::{Mailbox, PATIENCE, Target};
use anyhow::{Result, bail, ensure};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

/// Change the settings of a running process, or list them
///
/// PURGE_DELAY, LIMIT, SOFT_LIMIT, GUARD, PROFILE and PROFILE_INTERVAL can change. They take the values
/// of the SLUBMALLOC_* variables, and all change or none. The process does it in its next call; if it
/// makes none, the request stands and the status is 3.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc set 2045
  slubmalloc set 2045 PURGE_DELAY=0 SOFT_LIMIT=80%
  slubmalloc set 2045 SLUBMALLOC_GUARD=5000")]
pub struct Options {
    /// The process id
    pid: u32,
    #[arg(value_name = "NAME=VALUE")]
    changes: Vec<OsString>,
}

/// Have a running process return its free memory to the system
///
/// The process does it in its next call; if it makes none, the request stands and the status is 3.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  slubmalloc trim $(pidof server)")]
pub struct TrimOptions {
    /// The process id
    pid: u32,
}

/// A process has not taken a request yet.
#[derive(Debug)]
pub struct StillStands(u32);

impl std::fmt::Display for StillStands {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            out,
            "process {} makes no calls just now; the request still stands, and its next call carries it out",
            self.0
        )
    }
}

impl std::error::Error for StillStands {}

fn ask(mailbox: &Mailbox, pid: u32, words: &[&[u8]]) -> Result<String> {
    let Some(answer) = mailbox.send(words)?.wait(PATIENCE)? else { bail!(StillStands(pid)) };
    Ok(answer)
}

/// `change` as an entry of the environment, if a process would take it.
fn entry(change: &OsString) -> Result<Vec<u8>> {
    const PREFIX: &[u8] = b"SLUBMALLOC_";
    let mut entry = change.as_bytes().to_vec();
    let name_len = entry.iter().position(|&byte| byte == b'=').unwrap_or(entry.len());
    entry[..name_len].make_ascii_uppercase();
    let (entry, mut reason) =
        ([PREFIX, entry.strip_prefix(PREFIX).unwrap_or(&entry)].concat(), String::new());
    ensure!(allocator::c::tools::can_change(&entry, &mut reason), "nothing has changed: {reason}");
    Ok(entry)
}

pub fn set(Options { pid, changes }: Options) -> Result<()> {
    let entries = changes.iter().map(entry).collect::<Result<Vec<_>>>()?;
    let target = Target::open(pid)?;
    let mailbox = target.mailbox()?;
    if !entries.is_empty() {
        let words: Vec<_> =
            [&b"set"[..]].into_iter().chain(entries.iter().map(Vec::as_slice)).collect();
        ask(&mailbox, pid, &words)?;
    }
    print(mailbox.settings()?.as_bytes())
}

pub fn trim(TrimOptions { pid }: TrimOptions) -> Result<()> {
    let returned = ask(&Target::open(pid)?.mailbox()?, pid, &[b"trim"])?.parse()?;
    print(format!("process {pid} has returned {}\n", bytes(returned)).as_bytes())
}
