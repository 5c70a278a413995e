//! Sending the loaded objects' calls to a libc function elsewhere, without exporting its name.

use super::bits::align_down;
use super::elf::{self, Object, STRTAB, SYMTAB};
use super::sys::{self, page_size};
use core::ffi::CStr;
use libc::Elf64_Sym;

/// The tags of each table of relocations, and of its size.
const TABLES: [(usize, usize); 2] = [(23, 2), (7, 8)];
/// The relocations that fill a slot of the global offset table with a function's address.
const SLOTS: [usize; 2] = if cfg!(target_arch = "x86_64") { [6, 7] } else { [1025, 1026] };

/// Has every object that is loaded now call the given address in place of each name.
///
/// # Safety
/// Each address is a function of that name's type, and no other thread is changing these objects.
pub unsafe fn redirect(functions: &[(&CStr, usize)]) {
    elf::find(|object| {
        for (table, size) in TABLES {
            // SAFETY: the caller's promise.
            unsafe { redirect_in(object, table, size, functions) };
        }
        None::<()>
    });
}

unsafe fn redirect_in(
    object: Object,
    table: usize,
    size: usize,
    functions: &[(&CStr, usize)],
) -> Option<()> {
    let (strings, symbols) = (object.table(STRTAB)?, object.table(SYMTAB)? as *const Elf64_Sym);
    // SAFETY: the loader has used these tables. A relocation is a place, a symbol over a type, and
    // an addend.
    unsafe {
        let relocations = core::slice::from_raw_parts(
            object.table(table)? as *const [usize; 3],
            object.dynamic(size)? / 24,
        );
        for &[place, info, _] in
            relocations.iter().filter(|entry| SLOTS.contains(&(entry[1] & 0xffff_ffff)))
        {
            let symbol = &*symbols.add(info >> 32);
            let name = CStr::from_ptr((strings + symbol.st_name as usize) as *const _);
            if let Some(&(_, to)) =
                functions.iter().find(|function| symbol.st_shndx == 0 && function.0 == name)
            {
                write_slot(object, object.bias + place, to);
            }
        }
    }
    Some(())
}

/// The loader has made the whole pages of the object's RELRO segment read-only.
unsafe fn write_slot(object: Object, slot: usize, value: usize) {
    let page = |address: usize| align_down(address, page_size());
    let is_sealed = object
        .segment(libc::PT_GNU_RELRO)
        .is_some_and(|relro| (page(relro.start)..page(relro.end)).contains(&slot));
    // SAFETY: the slot is the object's, and its page gets back the protection that it had.
    unsafe {
        if !is_sealed || sys::protect(page(slot), page_size(), libc::PROT_READ | libc::PROT_WRITE) {
            (slot as *mut usize).write_volatile(value);
        }
        if is_sealed {
            sys::protect(page(slot), page_size(), libc::PROT_READ);
        }
    }
}
