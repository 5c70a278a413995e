//! How much memory the process may have, for a limit that is given as a share.

use crate::os::file::{for_each_record, read_start};
use crate::os::output::PathBuffer;
use crate::os::text::integer;

/// The number in the file whose path is `parts`, joined.
fn number_in(parts: &[&[u8]]) -> Option<u64> {
    integer(read_start(PathBuffer::joined(parts).as_c_str(), &mut [0; 32])?)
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
        let ends = (0..=below.len()).filter(|&end| below.get(end).is_none_or(|&c| c == b'/'));
        let limits = ends.filter_map(|end| number_in(&[mounted, &below[..end], name]));
        lowest = limits.fold(lowest, u64::min);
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
