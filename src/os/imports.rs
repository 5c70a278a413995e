//! The functions that loaded objects import, and sending their calls elsewhere without exporting a name.

use super::bits::align_down;
use super::elf::{self, Object, STRTAB, SYMTAB};
use super::sys::{self, page_size};
use core::ffi::CStr;
use libc::Elf64_Sym;

/// The tags of each table of relocations, and of its size.
const TABLES: [(usize, usize); 2] = [(23, 2), (7, 8)];
/// The relocations that fill a slot of the global offset table with a function's address.
const SLOTS: [usize; 2] = if cfg!(target_arch = "x86_64") { [6, 7] } else { [1025, 1026] };

/// A slot of an object's global offset table, for a function that the object does not define.
pub struct Import {
    pub name: &'static CStr,
    /// Whether the object can do without the function.
    pub is_weak: bool,
    slot: usize,
}

pub fn of(object: Object) -> impl Iterator<Item = Import> {
    const WEAK: u8 = 2;
    let relocations = move |(table, size): (usize, usize)| {
        let (start, len) = (object.table(table)?, object.dynamic(size)?);
        // SAFETY: the loader has used the table. A relocation is a place, a symbol over a type, and
        // an addend.
        Some(unsafe { core::slice::from_raw_parts(start as *const [usize; 3], len / 24) })
    };
    let tables = object.table(STRTAB).zip(object.table(SYMTAB));
    let import = move |&[place, info, _]: &[usize; 3]| {
        let (strings, symbols) = tables.filter(|_| SLOTS.contains(&(info & 0xffff_ffff)))?;
        // SAFETY: the loader has used these tables too.
        let symbol = unsafe { &*(symbols as *const Elf64_Sym).add(info >> 32) };
        (symbol.st_shndx == 0).then(|| Import {
            // SAFETY: as above.
            name: unsafe { CStr::from_ptr((strings + symbol.st_name as usize) as *const _) },
            is_weak: symbol.st_info >> 4 == WEAK,
            slot: object.bias + place,
        })
    };
    TABLES.into_iter().filter_map(relocations).flatten().filter_map(import)
}

/// Has every object that is loaded now call the given address in place of each name.
///
/// # Safety
/// Each address is a function of that name's type, and no other thread is changing these objects.
pub unsafe fn redirect(functions: &[(&CStr, usize)]) {
    elf::find(|object| {
        for import in of(object) {
            if let Some(&(_, to)) = functions.iter().find(|function| function.0 == import.name) {
                // SAFETY: the caller's promise.
                unsafe { overwrite(object, import.slot, to) };
            }
        }
        None::<()>
    });
}

/// Has the objects that bind `name` to `object` from now on call the function at `to` instead.
///
/// # Safety
/// As for [`redirect`].
pub unsafe fn redefine(object: Object, name: &CStr, to: usize) {
    if let Some(symbol) = object.entry(name) {
        // SAFETY: the caller's promise.
        unsafe {
            overwrite(object, &raw const symbol.st_value as usize, to.wrapping_sub(object.bias))
        };
    }
}

/// Writes a word of the object, unless its page cannot be made writable.
unsafe fn overwrite(object: Object, word: usize, value: usize) {
    let (page, flags) =
        (|address: usize| align_down(address, page_size()), object.flags_at(word).unwrap_or(0));
    // The loader has made the whole pages of the RELRO segment read-only.
    let is_in =
        |relro: core::ops::Range<usize>| (page(relro.start)..page(relro.end)).contains(&word);
    let is_sealed =
        flags & libc::PF_W == 0 || object.segment(libc::PT_GNU_RELRO).is_some_and(is_in);
    let access = libc::PROT_READ | if flags & libc::PF_X == 0 { 0 } else { libc::PROT_EXEC };
    // SAFETY: the word is the object's, and its page gets back the protection that it had.
    unsafe {
        if !is_sealed || sys::protect(page(word), page_size(), access | libc::PROT_WRITE) {
            (word as *mut usize).write_volatile(value);
        }
        if is_sealed {
            sys::protect(page(word), page_size(), access);
        }
    }
}
