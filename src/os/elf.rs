//! The loaded objects and their dynamic symbols. `dlsym` is no use to an allocator: it may
//! allocate, resets `dlerror`, and misses libraries that were loaded with `RTLD_LOCAL`.

use super::plain::Plain;
use super::readable::is_readable;
use core::ffi::{CStr, c_char, c_int, c_void};
use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym, dl_phdr_info};

/// Tags of the dynamic section.
pub const STRTAB: usize = 5;
pub const SYMTAB: usize = 6;

/// One loaded executable or library.
#[derive(Clone, Copy)]
pub struct Object {
    /// What was added to the addresses in the file.
    pub bias: usize,
    /// Empty for the executable.
    pub path: &'static CStr,
    segments: &'static [Elf64_Phdr],
}

static IS_LOCK_SUSPECT: Plain<bool> = Plain::zero();

/// For the child of a process with threads. One of those may have held the lock on the list of
/// objects, and glibc does not release it.
pub fn avoid_the_lock() {
    IS_LOCK_SUSPECT.set(true);
}

/// Whether a call that takes the loader's lock is sure to return.
pub fn may_lock() -> bool {
    !IS_LOCK_SUSPECT.get()
}

/// The start of the loader's `link_map`, which is public for the sake of debuggers.
#[derive(Clone, Copy)]
#[repr(C)]
struct LinkMap {
    bias: usize,
    path: *const c_char,
    dynamic: usize,
    next: usize,
}

/// The `T` at `address`, unless that cannot be read.
///
/// # Safety
/// Any bytes are a valid `T`.
unsafe fn try_read<T>(address: usize) -> Option<T> {
    let ends = [address, address.wrapping_add(size_of::<T>() - 1)];
    let is_there = address != 0 && ends.iter().all(|&end| is_readable(end) != Some(false));
    // SAFETY: the bytes are mapped, and the caller's promise.
    is_there.then(|| unsafe { (address as *const T).read_unaligned() })
}

/// The objects as a debugger finds them, without the lock. Another thread may be unloading one, so
/// each is checked against its own headers.
fn without_lock(stop: &mut dyn FnMut(Object) -> bool) -> Option<()> {
    const DEBUG: usize = 21;
    const MOST_OBJECTS: usize = 1 << 16;
    // SAFETY: the auxiliary vector has the executable's headers. `try_read` gets integers alone.
    // A library that starts with the right magic number has its headers in its first page.
    unsafe {
        let [headers, count] =
            [libc::AT_PHDR, libc::AT_PHNUM].map(|at| libc::getauxval(at) as usize);
        let unmoved = Object::from_parts([0, headers, count]).segment(libc::PT_PHDR)?.start;
        let executable = Object::from_parts([headers.wrapping_sub(unmoved), headers, count]);
        let [_version, first] = try_read::<[usize; 2]>(executable.dynamic(DEBUG)?)?;
        let maps = core::iter::successors(try_read::<LinkMap>(first), |map| try_read(map.next));
        let library = |map: LinkMap| {
            let header =
                try_read::<Elf64_Ehdr>(map.bias).filter(|h| h.e_ident[..4] == *b"\x7fELF")?;
            let headers = map.bias + header.e_phoff as usize;
            let object = Object::from_parts([map.bias, headers, header.e_phnum.into()]);
            let is_it = object.segment(libc::PT_DYNAMIC)?.start == map.dynamic;
            is_it.then(|| Object { path: CStr::from_ptr(map.path), ..object })
        };
        let libraries = maps.skip(1).take(MOST_OBJECTS).filter_map(library);
        core::iter::once(executable).chain(libraries).any(stop).then_some(())
    }
}

/// The first result of `probe` over the loaded objects, in load order.
pub fn find<T>(mut probe: impl FnMut(Object) -> Option<T>) -> Option<T> {
    unsafe extern "C" fn visit(info: *mut dl_phdr_info, _: usize, stop: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, which lasts as long as its object, and `stop`
        // is the closure below.
        unsafe {
            let info = &*info;
            let object = Object {
                bias: info.dlpi_addr as usize,
                // musl names the executable, as it was called.
                path: if info.dlpi_name.is_null()
                    || info.dlpi_phdr as u64 == libc::getauxval(libc::AT_PHDR)
                {
                    c""
                } else {
                    CStr::from_ptr(info.dlpi_name)
                },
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
    if may_lock() {
        // SAFETY: `stop` outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut stop).cast()) };
    } else {
        without_lock(stop);
    }
    found
}

/// The object whose segments hold `address`.
pub fn object_at(address: usize) -> Option<Object> {
    find(|object| object.contains(address).then_some(object))
}

/// The first object that defines `name`.
pub fn definer(name: &CStr) -> Option<Object> {
    find(|object| object.symbol(name).map(|_| object))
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
    /// All that [`Object::symbol`] needs, as integers.
    pub fn into_parts(self) -> [usize; 3] {
        [self.bias, self.segments.as_ptr() as usize, self.segments.len()]
    }

    /// # Safety
    /// The parts are those of an object that is still loaded.
    pub unsafe fn from_parts([bias, segments, count]: [usize; 3]) -> Object {
        // SAFETY: the caller's promise.
        let segments = unsafe { core::slice::from_raw_parts(segments as *const _, count) };
        Object { bias, path: c"", segments }
    }

    /// Where its segment of type `kind` is.
    pub fn segment(&self, kind: u32) -> Option<core::ops::Range<usize>> {
        let segment = self.segments.iter().find(|s| s.p_type == kind)?;
        let start = self.bias.wrapping_add(segment.p_vaddr as usize);
        Some(start..start + segment.p_memsz as usize)
    }

    /// Just past its last segment.
    pub fn end(&self) -> usize {
        let loaded = self.segments.iter().filter(|s| s.p_type == libc::PT_LOAD);
        self.bias + loaded.map(|s| (s.p_vaddr + s.p_memsz) as usize).max().unwrap_or(0)
    }

    pub fn contains(&self, address: usize) -> bool {
        self.flags_at(address).is_some()
    }

    /// The flags of the loaded segment that holds `address`.
    pub fn flags_at(&self, address: usize) -> Option<u32> {
        let offset = address.wrapping_sub(self.bias) as u64;
        let holds = |s: &&Elf64_Phdr| offset.wrapping_sub(s.p_vaddr) < s.p_memsz;
        self.segments.iter().filter(|s| s.p_type == libc::PT_LOAD).find(holds).map(|s| s.p_flags)
    }

    /// The table that the dynamic section names under `tag`.
    pub fn table(&self, tag: usize) -> Option<usize> {
        // The loader relocates these entries only where the segment is writable.
        self.dynamic(tag)
            .map(|value| if self.contains(value) { value } else { value.wrapping_add(self.bias) })
    }

    /// The value that the dynamic section has under `tag`.
    pub fn dynamic(&self, tag: usize) -> Option<usize> {
        let dynamic = self.segment(libc::PT_DYNAMIC)?;
        let start = dynamic.start as *const [usize; 2];
        // SAFETY: the dynamic segment is mapped, and is an array of tags and values.
        let entries = unsafe { core::slice::from_raw_parts(start, dynamic.len() / 16) };
        Some(entries.iter().take_while(|e| e[0] != 0).find(|e| e[0] == tag)?[1])
    }

    /// The address of a symbol that this object defines.
    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        self.entry(name).map(|symbol| self.bias.wrapping_add(symbol.st_value as usize))
    }

    /// Its entry for such a symbol.
    #[inline(never)]
    pub fn entry(&self, name: &CStr) -> Option<&'static Elf64_Sym> {
        const HASH: usize = 4;
        const GNU_HASH: usize = 0x6fff_fef5;
        let (strings, symbols) = (self.table(STRTAB)?, self.table(SYMTAB)? as *const Elf64_Sym);
        let defined = |index: u32| {
            // SAFETY: the index is from a hash table that the loader has used.
            let symbol = unsafe { &*symbols.add(index as usize) };
            // SAFETY: so is the name.
            let its_name = unsafe { CStr::from_ptr((strings + symbol.st_name as usize) as _) };
            (symbol.st_shndx != 0 && its_name == name).then_some(symbol)
        };
        // SAFETY: each table is of the kind that its tag says.
        unsafe {
            match self.table(GNU_HASH) {
                Some(table) => gnu_chain(table as _, name).find_map(defined),
                None => sysv_chain(self.table(HASH)? as _, name).find_map(defined),
            }
        }
    }
}

/// The symbols that may be `name`. The table is a header of four words, a Bloom filter of 64-bit
/// words, the buckets, and a word for each hashed symbol that is odd at the end of a chain.
///
/// # Safety
/// `table` is a GNU hash table that outlives the result.
unsafe fn gnu_chain(table: *const u32, name: &CStr) -> impl Iterator<Item = u32> {
    let step = |hash: u32, &c: &u8| hash.wrapping_mul(33).wrapping_add(c.into());
    let hash = name.to_bytes().iter().fold(5381, step);
    // SAFETY: the caller's promise.
    let word = move |index: u32| unsafe { *table.add(index as usize) };
    let (buckets, first, start) = (word(0), word(1), 4 + 2 * word(2));
    let head = hash.checked_rem(buckets).map(|bucket| word(start + bucket));
    let next =
        move |&index: &u32| (word(start + buckets + index - first) & 1 == 0).then_some(index + 1);
    core::iter::successors(head.filter(|&head| head != 0 && head >= first), next)
}

/// The same for the older table: two counts, the buckets, and the next symbol after each.
///
/// # Safety
/// `table` is a System V hash table that outlives the result.
unsafe fn sysv_chain(table: *const u32, name: &CStr) -> impl Iterator<Item = u32> {
    let step = |hash: u32, &c: &u8| {
        let hash = (hash << 4).wrapping_add(c.into());
        (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
    };
    let hash = name.to_bytes().iter().fold(0, step);
    // SAFETY: the caller's promise.
    let word = move |index: u32| unsafe { *table.add(index as usize) };
    let head = hash.checked_rem(word(0)).map(|bucket| word(2 + bucket));
    core::iter::successors(head, move |&index| Some(word(2 + word(0) + index)))
        .take_while(|&index| index != 0)
}
