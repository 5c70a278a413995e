//! What only the loaded objects' files say: their sections, and the names of all their functions.
//! `dladdr` knows exported functions only.

use super::elf::{self, Object};
use super::file::{self, File};
use core::ffi::CStr;
use core::ops::Range;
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

fn open(object: Object) -> Option<File> {
    if object.path.is_empty() {
        file::open_own(b"exe")
    } else {
        File::open(object.path, libc::O_RDONLY)
    }
    .ok()
}

/// Where the section `name` of `object` is loaded. Only its file says so.
#[cfg(target_arch = "x86_64")]
pub fn section(object: Object, name: &CStr) -> Option<Range<usize>> {
    let found = open(object)?.with_contents(|file| {
        let header: Elf64_Ehdr = record(file, 0, 0)?;
        let section = |index: u16| record::<Elf64_Shdr>(file, header.e_shoff, index.into());
        let names = file.get(section(header.e_shstrndx)?.sh_offset as usize..)?;
        let is_it = |section: &Elf64_Shdr| {
            names
                .get(section.sh_name as usize..)
                .is_some_and(|rest| rest.starts_with(name.to_bytes_with_nul()))
        };
        (0..header.e_shnum).filter_map(section).find(is_it)
    })?;
    let start = object.bias.wrapping_add(found.sh_addr as usize);
    let end = start.checked_add(found.sh_size as usize)?;
    (object.contains(start) && object.contains(end - 1)).then_some(start..end)
}

/// Calls `visit` with the function that `frame` returns to, and the offset of the call in it.
pub fn with_name<T>(frame: usize, visit: impl FnOnce(&CStr, u64) -> T) -> Option<T> {
    let object = elf::object_at(frame - 1)?;
    open(object)?.with_contents(|file| {
        // One byte back is inside the call, even if that was the function's last instruction.
        function(file, (frame - 1 - object.bias) as u64).map(|(name, offset)| visit(name, offset))
    })
}
