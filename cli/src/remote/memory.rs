//! Another process's memory, reached with a debugger's rights and without stopping it.

use anyhow::{Context, Result, anyhow};
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub struct Memory {
    pub pid: u32,
    /// A thread that runs. A first thread that has exited shows no memory, though the others go on.
    task: Pid,
    /// That thread's folder in `/proc`, with a slash at the end.
    pub folder: String,
    /// It stays with this program, whatever becomes of the id. Only its owner and root can open it.
    file: Option<File>,
}

fn explain(pid: u32, error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::PermissionDenied => anyhow!(
            "permission to read process {pid} is denied: as for a debugger, that takes root or CAP_SYS_PTRACE, \
             or the same user where kernel.yama.ptrace_scope is 0"
        ),
        ErrorKind::NotFound => anyhow!("there is no process {pid}"),
        _ => anyhow!("cannot read process {pid}, which may have ended: {error}"),
    }
}

/// The writable mappings of files, where programs and libraries have their variables.
fn data_mappings(maps: &str) -> impl Iterator<Item = Range<usize>> {
    maps.lines().filter(|line| line.contains(" rw-p ") && line.contains(" /")).filter_map(|line| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
        Some(start?..end?.min(start? + (32 << 20)))
    })
}

/// The ids of the threads of `pid`.
pub fn tasks(pid: u32) -> io::Result<impl Iterator<Item = i32>> {
    Ok(std::fs::read_dir(format!("/proc/{pid}/task"))?
        .filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok()))
}

impl Memory {
    pub fn open(pid: u32) -> Result<Memory> {
        let folder = |task: i32| format!("/proc/{pid}/task/{task}/");
        let has_maps =
            |task: i32| Ok((!std::fs::read(folder(task) + "maps")?.is_empty()).then_some(task));
        let found = tasks(pid)
            .map_err(|error| explain(pid, error))?
            .find_map(|task| has_maps(task).transpose());
        let task = found
            .with_context(|| format!("process {pid} has ended, or is the kernel's"))?
            .map_err(|error| explain(pid, error))?;
        let file = File::options().read(true).write(true).open(folder(task) + "mem").ok();
        Ok(Memory { pid, task: Pid::from_raw(task), folder: folder(task), file })
    }

    pub fn maps(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.clone() + "maps").unwrap_or_default())
            .into()
    }

    pub fn read(&self, address: usize, bytes: &mut [u8]) -> io::Result<()> {
        let remote = [RemoteIoVec { base: address, len: bytes.len() }];
        match &self.file {
            Some(file) => file.read_exact_at(bytes, address as u64),
            None if process_vm_readv(self.task, &mut [IoSliceMut::new(bytes)], &remote)?
                == remote[0].len =>
            {
                Ok(())
            }
            None => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    pub fn word(&self, address: usize) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes).map(|()| u64::from_ne_bytes(bytes))
    }

    pub fn write(&self, address: usize, bytes: &[u8]) -> Result<()> {
        let remote = [RemoteIoVec { base: address, len: bytes.len() }];
        let written = match &self.file {
            Some(file) => file.write_all_at(bytes, address as u64),
            None => process_vm_writev(self.task, &[IoSlice::new(bytes)], &remote)
                .map(drop)
                .map_err(io::Error::from),
        };
        written.with_context(|| format!("cannot write to process {}", self.pid))
    }

    /// The cache lines among its variables whose second word is their own address: each with its
    /// address, its first word and its third.
    pub fn signposts(&self) -> Result<Vec<(usize, u64, u64)>> {
        let mut found = Vec::new();
        for range in data_mappings(&self.maps()) {
            let mut bytes = vec![0; range.len()];
            match self.read(range.start, &mut bytes) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return Err(explain(self.pid, error));
                }
                // A mapping may reach past the end of its file.
                _ => {}
            }
            for (line, address) in bytes.as_chunks::<64>().0.iter().zip(range.step_by(64)) {
                let word = |index: usize| u64::from_ne_bytes(line.as_chunks().0[index]);
                found.extend((word(1) == address as u64).then(|| (address, word(0), word(2))));
            }
        }
        Ok(found)
    }
}
