//! The list of blocks that are still live at exit.

use super::stack::Site;
use super::symbols::{with_name, write_stack};
use crate::heap::thread;
use crate::os::plain::Link;
use crate::os::{elf, output};
use crate::page::meta;
use core::cmp::Reverse;
use core::ffi::CStr;

/// Has libstdc++ and libc free their one-time buffers, as they do for Valgrind. Nothing may use
/// them afterwards.
fn free_runtime_buffers() {
    super::stack::shut_down();
    for name in [c"_ZN9__gnu_cxx9__freeresEv", c"__libc_freeres"] {
        if let Some(function) = elf::symbol_beside(name, name) {
            // SAFETY: both take nothing, and this is the last handler of the only thread.
            unsafe { core::mem::transmute::<usize, unsafe extern "C" fn()>(function)() };
        }
    }
}

/// Whether the runtime allocated at `site` for itself: before our constructor, in the dynamic
/// loader, or for the buffer of a stream or of a thread's messages.
fn belongs_to_runtime(site: &Site) -> bool {
    let Some(frame) = site.frames().next() else { return true };
    let in_loader = elf::object_at(frame)
        .is_some_and(|object| object.symbol(c"_r_debug").is_some() && !object.path.is_empty());
    let keeps_buffer =
        |name: &CStr, _| [c"_IO_file_doallocate", c"strerror_l", c"strsignal"].contains(&name);
    in_loader || site.frames().take(3).any(|frame| with_name(frame, keeps_buffer).unwrap_or(false))
}

/// Writes the report. The last thing that the process does.
pub fn report() {
    let ours =
        usize::from(thread::current().is_some()) + usize::from(crate::heap::settings().background);
    if thread::attached() <= ours {
        free_runtime_buffers();
    }
    let leaky = || Site::all().filter(|site| site.live.get().0 > 0 && !belongs_to_runtime(site));
    let sorted = meta::slice::<Link<Site>>(leaky().count() + 1).unwrap_or_default();
    let len = sorted.iter().zip(leaky()).map(|(slot, site)| slot.set(Some(site))).count();
    // SAFETY: the slice is ours alone, and its first `len` links are references.
    let sites = unsafe { core::slice::from_raw_parts_mut(sorted.as_ptr() as *mut &Site, len) };
    sites.sort_unstable_by_key(|site| Reverse(site.live.get().1));
    let (blocks, bytes) =
        sites.iter().map(|site| site.live.get()).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    output::report(|out| {
        if blocks == 0 {
            return writeln!(out, "slubmalloc: no leaks");
        }
        writeln!(out, "slubmalloc: leaked {bytes} bytes in {blocks} blocks, from {len} stacks");
        for site in sites.iter() {
            let (blocks, bytes) = site.live.get();
            writeln!(out, "  {bytes} bytes in {blocks} blocks allocated by:");
            write_stack(out, site);
        }
    });
}
