//! Reading the statistics out of another process's memory, without stopping it.

use allocator::Format;
use allocator::c::tools::{self, FINGERPRINT, MAGIC, View};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

/// This command has the allocator in it only to read others, so it must not act on the settings.
#[used]
#[unsafe(link_section = ".init_array.00200")]
static BEFORE_THE_ALLOCATOR: extern "C" fn() = {
    extern "C" fn stay_dormant() {
        tools::stay_dormant();
    }
    stay_dormant
};

// A reading that passes one of these has been led astray, as by a list that runs in a circle.
const MOST_TIME: Duration = Duration::from_secs(3);
const MOST_COPIED: usize = 512 << 20;
const MOST_VISITED: usize = 8 << 30;

pub struct Target {
    pid: u32,
    memory: File,
    page_map: Option<File>,
    /// A program that links the crate, and has the library preloaded too, has two.
    directories: Vec<usize>,
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// The parts of the target that one reading has copied.
struct Copies<'a> {
    target: &'a Target,
    parts: RefCell<HashMap<(usize, usize), Vec<CacheLine>>>,
    deadline: Instant,
    copied: Cell<usize>,
    visited: Cell<usize>,
}

impl Copies<'_> {
    fn is_astray(&self) -> bool {
        self.copied.get() > MOST_COPIED
            || self.visited.get() > MOST_VISITED
            || Instant::now() > self.deadline
    }
}

// SAFETY: a copy is aligned and long enough, and its buffer stays where it is until the view is
// dropped.
unsafe impl View for Copies<'_> {
    fn bytes(&self, address: usize, len: usize) -> Option<*const u8> {
        let mut parts = self.parts.borrow_mut();
        let is_new = !parts.contains_key(&(address, len));
        self.visited.set(self.visited.get().saturating_add(len));
        self.copied.set(self.copied.get().saturating_add(if is_new { len } else { 0 }));
        if self.is_astray() {
            return None;
        }
        if is_new {
            let mut lines = vec![CacheLine([0; 64]); len.div_ceil(64)];
            // SAFETY: the lines are at least this many plain bytes.
            let bytes = unsafe { std::slice::from_raw_parts_mut(lines.as_mut_ptr().cast(), len) };
            self.target.memory.read_exact_at(bytes, address as u64).ok()?;
            parts.insert((address, len), lines);
        }
        Some(parts[&(address, len)].as_ptr().cast())
    }

    fn resident_bytes(&self, range: Range<usize>) -> usize {
        let page =
            nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096)
                as usize;
        let (pages, mut entries) = (range.start / page..range.end / page, [0; 8 * 4096]);
        let present = |first: usize| {
            let entries = &mut entries[..8 * (pages.end - first).min(4096)];
            self.target
                .page_map
                .as_ref()
                .filter(|_| !self.is_astray())?
                .read_exact_at(entries, 8 * first as u64)
                .ok()?;
            // The top bit of an entry says that the page is in memory.
            Some(entries.chunks(8).filter(|entry| entry[7] >= 0x80).count())
        };
        pages.clone().step_by(4096).map_while(present).sum::<usize>() * page
    }

    fn pid(&self) -> usize {
        self.target.pid as usize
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

impl Target {
    pub fn open(pid: u32) -> Result<Target> {
        let path = |name: &str| format!("/proc/{pid}/{name}");
        let explain = |error: std::io::Error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!(
                "permission to read process {pid} is denied: as for a debugger, that takes root or CAP_SYS_PTRACE, \
                 or the same user where kernel.yama.ptrace_scope is 0"
            ),
            ErrorKind::NotFound => anyhow!("there is no process {pid}"),
            _ => anyhow!("cannot read process {pid}, which may have ended: {error}"),
        };
        // A first thread that has exited shows no memory, though the others run on.
        let tasks =
            std::fs::read_dir(path("task")).map_err(explain)?.flatten().map(|task| task.path());
        let mut mapped = tasks.map(|task| Ok((std::fs::read(task.join("maps"))?, task)));
        let found = mapped
            .find(|found: &std::io::Result<_>| !matches!(found, Ok((maps, _)) if maps.is_empty()));
        let (maps, task) = found
            .with_context(|| format!("process {pid} has ended, or is the kernel's"))?
            .map_err(explain)?;
        let (maps, memory) =
            (String::from_utf8_lossy(&maps), File::open(task.join("mem")).map_err(explain)?);
        let (mut directories, mut has_other) = (Vec::new(), maps.contains("/libslubmalloc.so"));
        for range in data_mappings(&maps) {
            let mut bytes = vec![0; range.len()];
            let len = memory.read_at(&mut bytes, range.start as u64).unwrap_or(0);
            for (line, address) in bytes[..len].as_chunks::<64>().0.iter().zip(range.step_by(64)) {
                let word = |index: usize| u64::from_ne_bytes(line.as_chunks().0[index]);
                if word(0) == MAGIC && word(1) == address as u64 {
                    has_other = true;
                    directories.extend((word(2) == FINGERPRINT).then_some(address));
                }
            }
        }
        if directories.is_empty() && has_other {
            bail!(
                "process {pid} runs on another version of slubmalloc; use the command that came with its library"
            );
        }
        ensure!(!directories.is_empty(), "process {pid} does not run on slubmalloc");
        Ok(Target { pid, memory, page_map: File::open(task.join("pagemap")).ok(), directories })
    }

    /// Whether it has exited, or has become another program.
    pub fn has_ended(&self) -> bool {
        self.memory.read_exact_at(&mut [0], self.directories[0] as u64).is_err()
    }

    /// The statistics of its largest heap: the line of JSON, and what that says.
    pub fn read(&self) -> Result<(String, serde_json::Value)> {
        let read = |&directory: &usize| {
            let deadline = Instant::now() + MOST_TIME;
            let view = Copies {
                target: self,
                parts: RefCell::default(),
                deadline,
                copied: 0.into(),
                visited: 0.into(),
            };
            let mut line = String::new();
            tools::write_statistics(&mut line, &view, directory, Format::Json)
                .ok()
                .filter(|()| !view.is_astray())?;
            serde_json::from_str::<serde_json::Value>(&line).ok().map(|value| (line, value))
        };
        let largest = self
            .directories
            .iter()
            .filter_map(read)
            .max_by_key(|found| found.1["bytes"]["mapped"].as_u64());
        ensure!(!self.has_ended(), "process {} has ended", self.pid);
        largest.with_context(|| {
            format!(
                "the allocator's records in process {} make no sense; its heap may be corrupt",
                self.pid
            )
        })
    }
}
