//! Whether the program has any thread of its own left.

use super::arch::syscall;
use super::file::{File, read_start};
use super::sys::checked;
use super::text::integer;
use core::ffi::CStr;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Whether every thread that is left is called `name`, as the caller is. `counter` is the address
/// of glibc's count of its threads, which it shows from 2.34 on. That needs no `/proc`, but another
/// copy of this library in the process has a thread in it too.
pub fn is_alone(counter: Option<usize>, name: &CStr) -> bool {
    // SAFETY: it is glibc's `unsigned int`, which glibc changes atomically.
    match counter.map(|counter| unsafe { (*(counter as *const AtomicU32)).load(Relaxed) }) {
        Some(1) => true,
        Some(5..) => false,
        _ => all_tasks_are_called(name.to_bytes()).unwrap_or(false),
    }
}

/// A task's `stat` starts with its id, its name in brackets, and its state.
fn is_gone_or_called(task: &[u8], name: &[u8]) -> Option<bool> {
    let (mut path, mut stat) = ([0; 48], [0; 64]);
    let parts = b"/proc/self/task/".iter().chain(task).chain(b"/stat");
    path[..47].iter_mut().zip(parts).for_each(|(to, from)| *to = *from);
    let stat = read_start(CStr::from_bytes_until_nul(&path).ok()?, &mut stat)?;
    let (open, close) =
        (stat.iter().position(|&c| c == b'(')?, stat.iter().rposition(|&c| c == b')')?);
    // The first thread stays as a zombie, and may have our name for its own.
    let is_first = integer(task) == Some(super::file::pid() as u64);
    Some(stat.get(close + 2) == Some(&b'Z') || !is_first && stat.get(open + 1..close) == Some(name))
}

fn all_tasks_are_called(name: &[u8]) -> Option<bool> {
    let tasks = File::open(c"/proc/self/task", libc::O_RDONLY | libc::O_DIRECTORY).ok()?;
    let mut buffer = [0u8; 512];
    loop {
        let args = [tasks.0 as usize, buffer.as_mut_ptr() as usize, buffer.len(), 0, 0, 0];
        // SAFETY: the kernel writes within the buffer.
        let len = checked(unsafe { syscall(libc::SYS_getdents64, args) }).ok()?;
        let mut entries = &buffer[..len];
        if entries.is_empty() {
            return Some(true);
        }
        // An entry has its length at byte 16, and its name from byte 19.
        while let Some(&[low, high]) = entries.get(16..18) {
            let task = CStr::from_bytes_until_nul(entries.get(19..)?).ok()?.to_bytes();
            if !task.starts_with(b".") && !is_gone_or_called(task, name)? {
                return Some(false);
            }
            entries = entries.get(u16::from_ne_bytes([low, high]).into()..)?;
        }
    }
}
