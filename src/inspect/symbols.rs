//! Function names for stacks, from the symbol tables in the files. `dladdr` knows exported
//! functions only.

use super::stack::Site;
use crate::os::elf;
use crate::os::file::{self, File};
use crate::os::output::PATH_MAX;
use crate::os::text::{Escaped, Writer};
use core::ffi::CStr;
use libc::{Elf64_Ehdr, Elf64_Shdr, Elf64_Sym};

/// The `index`th record at `offset`. `T` is a struct of integers.
fn record<T: Copy>(file: &[u8], offset: u64, index: usize) -> Option<T> {
    let bytes = file.get(offset as usize..)?.chunks_exact(size_of::<T>()).nth(index)?;
    // SAFETY: there are enough bytes, and any are valid.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

/// The function at `address` in an ELF file, and how far into it that is.
fn function(file: &[u8], address: u64) -> Option<(&CStr, u64)> {
    const SYMTAB: u32 = 2;
    const DYNSYM: u32 = 11;
    const FUNC: u8 = 2;
    let header: Elf64_Ehdr = record(file, 0, 0)?;
    let section = |index: usize| record::<Elf64_Shdr>(file, header.e_shoff, index);
    let sections = (0..header.e_shnum.into()).filter_map(section);
    sections.filter(|table| matches!(table.sh_type, SYMTAB | DYNSYM)).find_map(|table| {
        let count = table.sh_size as usize / size_of::<Elf64_Sym>();
        let mut symbols =
            (0..count).map_while(|index| record::<Elf64_Sym>(file, table.sh_offset, index));
        let symbol = symbols
            .find(|s| s.st_info & 15 == FUNC && address.wrapping_sub(s.st_value) < s.st_size)?;
        let names = file.get(section(table.sh_link as usize)?.sh_offset as usize..)?;
        let name = CStr::from_bytes_until_nul(names.get(symbol.st_name as usize..)?).ok()?;
        Some((name, address - symbol.st_value))
    })
}

/// Calls `visit` with the function that `frame` returns to, and the offset of the call in it.
pub fn with_name<T>(frame: usize, visit: impl FnOnce(&CStr, u64) -> T) -> Option<T> {
    let object = elf::object_at(frame - 1)?;
    let file = if object.path.is_empty() {
        file::open_own(b"exe")
    } else {
        File::open(object.path, libc::O_RDONLY)
    };
    file.ok()?.with_contents(|file| {
        // One byte back is inside the call, even if that was the function's last instruction.
        function(file, (frame - 1 - object.bias) as u64).map(|(name, offset)| visit(name, offset))
    })
}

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
