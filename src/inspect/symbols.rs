//! Stacks as text.

use super::stack::Site;
use crate::os::output::PATH_MAX;
use crate::os::symbols::with_name;
use crate::os::text::{Escaped, Writer};
use crate::os::{elf, file};
use core::ffi::CStr;

/// Whether `name` is one of ours, in a program that has the allocator linked in.
fn is_allocator(name: &CStr) -> bool {
    const ENTRIES: [&[u8]; 8] = [
        b"malloc",
        b"calloc",
        b"realloc",
        b"free",
        b"aligned_alloc",
        b"memalign",
        b"posix_memalign",
        b"valloc",
    ];
    const PREFIXES: [&[u8]; 7] =
        [b"_ZN10slubmalloc", b"_Znwm", b"_Znam", b"_ZdlPv", b"_ZdaPv", b"slm_", b"__rust_"];
    let name = name.to_bytes();
    ENTRIES.contains(&name)
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || name.windows(12).any(|part| part == b"slubmalloc..")
}

/// Writes a line for each frame up to `main`: the function, and the file and the offset of the
/// call, as `addr2line` takes them. One byte back from a return address is inside the call.
#[inline(never)]
pub fn write_stack(out: &mut Writer, site: &Site) {
    let mut buffer = [0; PATH_MAX];
    let executable = file::executable(&mut buffer);
    let frames = site
        .frames()
        .skip_while(|&frame| with_name(frame, |name, _| is_allocator(name)) == Some(true));
    for (depth, frame) in frames.enumerate() {
        write!(out, "    #{depth} ");
        let is_main = with_name(frame, |name, offset| {
            write!(out, "{}+{offset:#x}", Escaped(name.to_bytes()));
            name == c"main"
        });
        if is_main.is_none() {
            write!(out, "?");
        }
        match elf::object_at(frame - 1) {
            Some(object) => {
                let path = if object.path.is_empty() { executable } else { object.path.to_bytes() };
                writeln!(out, " ({}+{:#x})", Escaped(path), frame - 1 - object.bias)
            }
            None => writeln!(out, " ({:#x})", frame - 1),
        }
        if is_main == Some(true) {
            break;
        }
    }
    if site.frames().next().is_none() {
        writeln!(out, "    (no stack: before main, or no unwinder)");
    }
}
