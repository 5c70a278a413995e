//! The list of blocks that are still live.

use super::stack::Site;
use super::symbols::write_stack;
use crate::os::symbols::with_name;
use crate::os::{elf, output};
use crate::reclaim::background;
use crate::thread;
use core::ffi::CStr;

/// The stacks that are shown. The rest are summed up.
const SHOWN: usize = 10;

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

/// Writes the report. If `is_exiting`, that is the last thing that the process does.
pub fn report(is_exiting: bool) {
    let ours = usize::from(thread::current().is_some()) + usize::from(background::is_running());
    if is_exiting && thread::attached().count() <= ours {
        free_runtime_buffers();
    }
    let (mut largest, mut sums) = ([None::<(&Site, usize, usize)>; SHOWN + 1], [0; 3]);
    for site in Site::all() {
        let (blocks @ 1.., bytes) = site.live.get() else { continue };
        if !belongs_to_runtime(site) {
            sums = [sums[0] + bytes, sums[1] + blocks, sums[2] + 1];
            largest[SHOWN] = Some((site, bytes, blocks));
            largest
                .sort_unstable_by_key(|entry| core::cmp::Reverse(entry.map(|(_, bytes, _)| bytes)));
        }
    }
    output::report(|out| {
        let [mut bytes, mut blocks, stacks] = sums;
        if blocks == 0 {
            return writeln!(out, "slubmalloc: no leaks");
        }
        let verb = if is_exiting { "leaked" } else { "still live, and perhaps leaked:" };
        writeln!(out, "slubmalloc: {verb} {bytes} bytes in {blocks} blocks, from {stacks} stacks");
        for &(site, its_bytes, its_blocks) in largest[..SHOWN].iter().flatten() {
            writeln!(out, "  {its_bytes} bytes in {its_blocks} blocks allocated by:");
            write_stack(out, site);
            (bytes, blocks) = (bytes - its_bytes, blocks - its_blocks);
        }
        if stacks > SHOWN {
            writeln!(
                out,
                "  and {bytes} bytes in {blocks} blocks from {} smaller stacks",
                stacks - SHOWN
            );
        }
    });
}
