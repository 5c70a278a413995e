//! How much memory the process may have, for a limit that is given as a share.

use crate::os::file::{for_each_record, read_start};
use crate::os::output::PathBuffer;
use crate::os::text::integer;

const LINE: usize = 1024;

/// The number in the file whose path is `parts`, joined.
fn number_in(parts: &[&[u8]]) -> Option<u64> {
    integer(read_start(PathBuffer::joined(parts).as_c_str(), &mut [0; 32])?)
}

/// A path as `mountinfo` has it, where a space, a tab, a newline or a backslash is a backslash and
/// three octal digits.
fn unescaped<'a>(mut text: &[u8], buffer: &'a mut [u8; LINE]) -> &'a [u8] {
    let next = || {
        let (byte, rest) = match text {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return None,
        };
        text = rest;
        Some(byte)
    };
    let len = buffer.iter_mut().zip(core::iter::from_fn(next)).map(|(to, byte)| *to = byte).count();
    &buffer[..len]
}

/// The lowest limit that the cgroup in `folder` shows. In version 1 that takes in the ancestors that a
/// container cannot see. In version 2 the kernel throttles a group above `memory.high`.
fn limit_in([mounted, below]: [&[u8]; 2], first_version: bool) -> u64 {
    let number = |name: &[u8]| number_in(&[mounted, below, name]).unwrap_or(u64::MAX);
    if !first_version {
        return number(b"/memory.max").min(number(b"/memory.high"));
    }
    let mut lowest = number(b"/memory.limit_in_bytes");
    let path = PathBuffer::joined(&[mounted, below, b"/memory.stat"]);
    for_each_record(path.as_c_str(), b'\n', &mut [0; 64], &mut |line| {
        let limit = line.strip_prefix(b"hierarchical_memory_limit ").and_then(integer);
        lowest = lowest.min(limit.unwrap_or(u64::MAX));
    });
    lowest
}

fn has_memory(list: &[u8]) -> bool {
    list.split(|&c| c == b',').any(|word| word == b"memory")
}

/// The lowest limit on the cgroup `group` and its ancestors, in a hierarchy of version 1 or 2.
fn lowest_limit(group: &[u8], first_version: bool) -> u64 {
    let mut lowest = u64::MAX;
    for_each_record(c"/proc/self/mountinfo", b'\n', &mut [0; LINE], &mut |line| {
        let words = || line.split(|&c| c == b' ');
        let mut about = words().skip_while(|word| *word != b"-").skip(1);
        let is_ours = match (about.next(), about.nth(1)) {
            (Some(b"cgroup"), Some(options)) => first_version && has_memory(options),
            (kind, _) => !first_version && kind == Some(b"cgroup2"),
        };
        let (true, Some(root), Some(mounted)) = (is_ours, words().nth(3), words().nth(4)) else {
            return;
        };
        let (root_buffer, buffer) = (&mut [0; LINE], &mut [0; LINE]);
        let (root, mounted) = (unescaped(root, root_buffer), unescaped(mounted, buffer));
        // A container may have only its own group mounted.
        let below = if root == b"/" { group } else { group.strip_prefix(root).unwrap_or_default() };

        let ends = (0..=below.len()).filter(|&end| below.get(end).is_none_or(|&c| c == b'/'));
        let limits = ends.map(|end| limit_in([mounted, &below[..end]], first_version));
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
    for_each_record(c"/proc/self/cgroup", b'\n', &mut [0; LINE], &mut |line| {
        let mut fields = line.splitn(3, |&c| c == b':').skip(1);
        if let (Some(controllers), Some(group)) = (fields.next(), fields.next())
            && (controllers.is_empty() || has_memory(controllers))
        {
            lowest = lowest.min(lowest_limit(group, !controllers.is_empty()));
        }
    });
    lowest as usize
}
