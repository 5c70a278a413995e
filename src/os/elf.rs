//! The loaded objects and their dynamic symbols. `dlsym` is no use to an allocator: it may
//! allocate, resets `dlerror`, and misses libraries that were loaded with `RTLD_LOCAL`.

use core::ffi::{CStr, c_int, c_void};
use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

/// One loaded executable or library.
#[derive(Clone, Copy)]
pub struct Object {
    /// What was added to the addresses in the file.
    pub bias: usize,
    /// Empty for the executable.
    pub path: &'static CStr,
    segments: &'static [Elf64_Phdr],
}

/// The first result of `probe` over the loaded objects, in load order.
fn find<T>(mut probe: impl FnMut(Object) -> Option<T>) -> Option<T> {
    unsafe extern "C" fn visit(info: *mut dl_phdr_info, _: usize, stop: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, which lasts as long as its object, and `stop`
        // is the closure below.
        unsafe {
            let info = &*info;
            let object = Object {
                bias: info.dlpi_addr as usize,
                path: if info.dlpi_name.is_null() { c"" } else { CStr::from_ptr(info.dlpi_name) },
                segments: core::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()),
            };
            (*stop.cast::<&mut dyn FnMut(Object) -> bool>())(object).into()
        }
    }
    let mut found = None;
    let mut stop: &mut dyn FnMut(Object) -> bool = &mut |object| {
        found = probe(object);
        found.is_some()
    };
    // SAFETY: `stop` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut stop).cast()) };
    found
}

/// The object whose segments hold `address`.
pub fn object_at(address: usize) -> Option<Object> {
    find(|object| object.contains(address).then_some(object))
}

/// The address of `name` in the first object that also defines `marker`.
pub fn symbol_beside(marker: &CStr, name: &CStr) -> Option<usize> {
    find(|object| object.symbol(marker).and_then(|_| object.symbol(name)))
}

/// Whether no object that comes before the one at `address` defines any of `names`.
pub fn resolve_to(names: &[&CStr], address: usize) -> bool {
    let defines = |object: Object| names.iter().any(|name| object.symbol(name).is_some());
    find(
        |object| {
            if object.contains(address) { Some(true) } else { defines(object).then_some(false) }
        },
    ) == Some(true)
}

impl Object {
    /// Just past its last segment.
    pub fn end(&self) -> usize {
        let loaded = self.segments.iter().filter(|s| s.p_type == libc::PT_LOAD);
        self.bias + loaded.map(|s| (s.p_vaddr + s.p_memsz) as usize).max().unwrap_or(0)
    }

    pub fn contains(&self, address: usize) -> bool {
        let offset = address.wrapping_sub(self.bias) as u64;
        let holds = |s: &Elf64_Phdr| offset.wrapping_sub(s.p_vaddr) < s.p_memsz;
        self.segments.iter().any(|s| s.p_type == libc::PT_LOAD && holds(s))
    }

    /// The table that the dynamic section names under `tag`.
    fn table(&self, tag: usize) -> Option<usize> {
        let dynamic = self.segments.iter().find(|s| s.p_type == libc::PT_DYNAMIC)?;
        let start = self.bias.wrapping_add(dynamic.p_vaddr as usize) as *const [usize; 2];
        // SAFETY: the dynamic segment is mapped, and is an array of tags and values.
        let entries = unsafe { core::slice::from_raw_parts(start, dynamic.p_memsz as usize / 16) };
        let value = entries.iter().take_while(|e| e[0] != 0).find(|e| e[0] == tag)?[1];
        // The loader relocates these entries only where the segment is writable.
        Some(if self.contains(value) { value } else { value.wrapping_add(self.bias) })
    }

    /// The address of a symbol that this object defines, through its GNU hash table.
    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        const STRTAB: usize = 5;
        const SYMTAB: usize = 6;
        const GNU_HASH: usize = 0x6fff_fef5;
        let (strings, table) = (self.table(STRTAB)?, self.table(GNU_HASH)? as *const u32);
        let symbols = self.table(SYMTAB)? as *const Elf64_Sym;
        let step = |hash: u32, &c: &u8| hash.wrapping_mul(33).wrapping_add(c.into());
        let hash = name.to_bytes().iter().fold(5381, step);
        // SAFETY: the loader has used these tables. The hash table is a header of four words, a
        // Bloom filter of 64-bit words, the buckets, and a chain word for each hashed symbol.
        unsafe {
            let [buckets, first, filter_words] = table.cast::<[u32; 3]>().read();
            let bucket = table.add(4 + 2 * filter_words as usize);
            let mut index = *bucket.add(hash.checked_rem(buckets)? as usize);
            while index != 0 && index >= first {
                let symbol = &*symbols.add(index as usize);
                let its_name = CStr::from_ptr((strings + symbol.st_name as usize) as *const _);
                if symbol.st_shndx != 0 && its_name == name {
                    return Some(self.bias.wrapping_add(symbol.st_value as usize));
                }
                if *bucket.add((buckets + index - first) as usize) & 1 != 0 {
                    break;
                }
                index += 1;
            }
        }
        None
    }
}
