//! How much memory the process may have, for a limit that is given as a share.

use super::values::integer;
use crate::os::file::{for_each_record, read_start};
use crate::os::output::PATH_MAX;
use core::ffi::CStr;

/// A path that is built in pieces. One that grows too long names no file.
struct Path([u8; PATH_MAX], usize);

impl Path {
    fn push(&mut self, bytes: &[u8]) {
        let end = (self.1 + bytes.len()).min(PATH_MAX - 1);
        self.0[self.1..end].copy_from_slice(&bytes[..end - self.1]);
        self.1 = end;
    }

    /// The number in the file `name` in this folder.
    fn number_in(&mut self, name: &[u8]) -> Option<u64> {
        let folder = self.1;
        self.push(name);
        self.0[self.1] = 0;
        self.1 = folder;
        integer(read_start(CStr::from_bytes_until_nul(&self.0).ok()?, &mut [0; 32])?)
    }
}

fn has_memory(list: &[u8]) -> bool {
    list.split(|&c| c == b',').any(|word| word == b"memory")
}

/// The lowest limit on the cgroup `group` and its ancestors, in a hierarchy of version 1 or 2.
fn lowest_limit(group: &[u8], first_version: bool) -> u64 {
    let mut lowest = u64::MAX;
    for_each_record(c"/proc/self/mountinfo", b'\n', &mut [0; 1024], &mut |line| {
        let words = || line.split(|&c| c == b' ');
        let mut about = words().skip_while(|word| *word != b"-").skip(1);
        let is_ours = match (about.next(), about.nth(1)) {
            (Some(b"cgroup"), Some(options)) => first_version && has_memory(options),
            (kind, _) => !first_version && kind == Some(b"cgroup2"),
        };
        let (true, Some(root), Some(mounted)) = (is_ours, words().nth(3), words().nth(4)) else {
            return;
        };
        // A container may have only its own group mounted.
        let below = if root == b"/" { group } else { group.strip_prefix(root).unwrap_or_default() };
        let name: &[u8] = if first_version { b"/memory.limit_in_bytes" } else { b"/memory.max" };
        let mut path = Path([0; PATH_MAX], 0);
        path.push(mounted);
        for folder in below.split(|&c| c == b'/') {
            path.push(b"/");
            path.push(folder);
            lowest = lowest.min(path.number_in(name).unwrap_or(u64::MAX));
        }
    });
    lowest
}

/// The bytes that the process's cgroup may have, or else that the machine has.
#[cold]
#[inline(never)]
pub fn available_memory() -> usize {
    // SAFETY: zeroes are a valid `sysinfo`, and the call only fills it in.
    let machine = unsafe {
        let mut info: libc::sysinfo = core::mem::zeroed();
        libc::sysinfo(&mut info);
        info.totalram * u64::from(info.mem_unit)
    };
    let mut lowest = machine;
    for_each_record(c"/proc/self/cgroup", b'\n', &mut [0; 1024], &mut |line| {
        let mut fields = line.splitn(3, |&c| c == b':').skip(1);
        if let (Some(controllers), Some(group)) = (fields.next(), fields.next())
            && (controllers.is_empty() || has_memory(controllers))
        {
            lowest = lowest.min(lowest_limit(group, !controllers.is_empty()));
        }
    });
    lowest as usize
}
