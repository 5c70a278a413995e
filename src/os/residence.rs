//! What the kernel has in memory for a process, from its folder in `/proc`.

use super::arch::syscall;
use super::file::{File, for_each_record};
use super::output::PathBuffer;
use super::sys::{checked, page_size};
use super::text::integer;
use core::ops::Range;

pub use super::file::own_folder;

/// The number on the line that starts with `key`, in the file whose path is `parts`, joined.
#[inline(never)]
pub fn figure_in(parts: &[&[u8]], key: &[u8]) -> Option<u64> {
    let mut found = None;
    for_each_record(PathBuffer::joined(parts).as_c_str(), b'\n', &mut [0; 64], &mut |line| {
        let number = |rest: &[u8]| integer(rest.trim_ascii().split(|&c| c == b' ').next()?);
        found = found.or(line.strip_prefix(key).and_then(number));
    });
    found
}

/// Its resident bytes, and those of them that are no file's.
pub fn of_process(folder: &[u8]) -> Option<(usize, usize)> {
    let bytes = |key: &[u8]| Some(figure_in(&[folder, b"status"], key)? as usize * 1024);
    let all = bytes(b"VmRSS:")?;
    Some((all, all.saturating_sub(bytes(b"RssFile:").unwrap_or(0))))
}

/// Counts the pages that are in memory.
pub struct PageCount {
    map: File,
    /// Those that only this process maps, and the others.
    pages: [usize; 2],
}

impl PageCount {
    pub fn start(folder: &[u8]) -> Option<PageCount> {
        let map = File::open(PathBuffer::joined(&[folder, b"pagemap"]).as_c_str(), libc::O_RDONLY)
            .ok()?;
        Some(PageCount { map, pages: [0; 2] })
    }

    pub fn add(&mut self, range: Range<usize>) {
        const PRESENT: u64 = 1 << 63;
        const EXCLUSIVE: u64 = 1 << 56;
        let (pages, mut entries) =
            (range.start / page_size()..range.end / page_size(), [0u64; 256]);
        for first in pages.clone().step_by(entries.len()) {
            let len = 8 * (pages.end - first).min(entries.len());
            let args = [self.map.0 as usize, entries.as_mut_ptr() as usize, len, 8 * first, 0, 0];
            // SAFETY: the kernel writes within the array.
            let read = checked(unsafe { syscall(libc::SYS_pread64, args) }).unwrap_or(0);
            for entry in entries[..read / 8].iter().filter(|&&entry| entry & PRESENT != 0) {
                self.pages[usize::from(entry & EXCLUSIVE == 0)] += 1;
            }
        }
    }

    /// A page that is not the process's alone is shared after a `fork`, or is the one page of zeroes
    /// that stands for all that have only been read. Only the former count as shared in `smaps`.
    pub fn bytes(&self, folder: &[u8]) -> usize {
        let [own, others] = self.pages.map(|pages| pages * page_size());
        let shared = || {
            figure_in(&[folder, b"smaps_rollup"], b"Shared_Dirty:")
                .map_or(others, |kib| kib as usize * 1024)
        };
        own + if others == 0 { 0 } else { others.min(shared()) }
    }
}
