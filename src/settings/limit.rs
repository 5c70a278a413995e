//! How much memory the process may have, and how much the kernel charges it for.

use crate::os::file::{for_each_record, read_start};
use crate::os::output::PathBuffer;
use crate::os::plain::{Link, Plain};
use crate::os::residence::{self, figure_in};
use crate::os::sys;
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
    let inherited = figure_in(&[mounted, below, b"/memory.stat"], b"hierarchical_memory_limit ");
    number(b"/memory.limit_in_bytes").min(inherited.unwrap_or(u64::MAX))
}

fn has_memory(list: &[u8]) -> bool {
    list.split(|&c| c == b',').any(|word| word == b"memory")
}

/// Is shown a cgroup's folder in two parts, and whether it is of version 1.
type Visit<'a> = &'a mut dyn FnMut([&[u8]; 2], bool);

/// Visits the cgroup `group` and its ancestors, the outermost first.
fn for_each_level(group: &[u8], first_version: bool, visit: Visit) {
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
        ends.for_each(|end| visit([mounted, &below[..end]], first_version));
    });
}

fn machines_memory() -> u64 {
    // SAFETY: zeroes are a valid `sysinfo`, and the call only fills it in.
    unsafe {
        let mut info: libc::sysinfo = core::mem::zeroed();
        libc::sysinfo(&mut info);
        info.totalram * u64::from(info.mem_unit)
    }
}

/// The bytes that the process's cgroup may have, or else that the machine has. `bounding` visits each
/// group that lowers that.
#[cold]
#[inline(never)]
fn available_memory(bounding: Visit) -> usize {
    let mut lowest = machines_memory();
    for_each_record(c"/proc/self/cgroup", b'\n', &mut [0; LINE], &mut |line| {
        let mut fields = line.splitn(3, |&c| c == b':').skip(1);
        if let (Some(controllers), Some(group)) = (fields.next(), fields.next())
            && (controllers.is_empty() || has_memory(controllers))
        {
            for_each_level(group, !controllers.is_empty(), &mut |folder, first_version| {
                let limit = limit_in(folder, first_version);
                if limit < lowest {
                    lowest = limit;
                    bounding(folder, first_version);
                }
            });
        }
    });
    lowest as usize
}

/// The value of a limit.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Amount {
    None,
    Bytes(usize),
    /// Of the available memory, in hundredths of a percent.
    Share(usize),
}

impl Amount {
    /// Zero for none.
    #[inline]
    pub fn bytes(self) -> usize {
        match self {
            Amount::None => 0,
            Amount::Bytes(bytes) => bytes,
            Amount::Share(share) => {
                (available_memory(&mut |_, _| {}) / 10_000 * share).max(1 << 20)
            }
        }
    }
}

/// Where the kernel says what it charges: the folder of the cgroup that bounds the process. A group
/// without a limit says nothing about the process, since it may be a whole login session.
pub struct Charge {
    folder: [u8; 2 * LINE],
    len: usize,
    first_version: bool,
}

impl Charge {
    /// It is found on first use. One thread at a time calls this.
    fn source() -> Option<&'static Charge> {
        static SOURCE: Link<Charge> = Plain::zero();
        if SOURCE.get().is_none() {
            // SAFETY: the mapping is fresh and never unmapped, and zeroes are valid.
            let source = unsafe { &mut *(sys::map(0, size_of::<Charge>())? as *mut Charge) };
            available_memory(&mut |parts, first_version| {
                let bytes = source.folder.iter_mut().zip(parts.into_iter().flatten());
                (source.len, source.first_version) =
                    (bytes.map(|(to, from)| *to = *from).count(), first_version);
            });
            SOURCE.set(Some(source));
        }
        SOURCE.get().filter(|source| source.len > 0)
    }

    /// All its memory but the file pages that have not been used lately.
    fn working_set(&self) -> Option<usize> {
        let (usage, inactive): (&[u8], &[u8]) = match self.first_version {
            true => (b"/memory.usage_in_bytes", b"total_inactive_file "),
            false => (b"/memory.current", b"inactive_file "),
        };
        let folder = &self.folder[..self.len];
        let inactive = figure_in(&[folder, b"/memory.stat"], inactive).unwrap_or(0);
        Some(number_in(&[folder, usage])?.saturating_sub(inactive) as usize)
    }

    /// The bytes that the kernel charges now, and what they are.
    #[inline(never)]
    pub fn read() -> Option<(usize, &'static str)> {
        let of_group = Charge::source()
            .and_then(Charge::working_set)
            .map(|bytes| (bytes, "the cgroup's working set"));
        of_group.or_else(|| {
            Some((
                residence::of_process(residence::own_folder())?.0,
                "the process's resident memory",
            ))
        })
    }
}
