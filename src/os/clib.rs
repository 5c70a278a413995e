//! The parts of the C library that are looked up at run time: those that only one of glibc and musl
//! has, those that are newer than glibc 2.17 or were in its libpthread before 2.34, and those that
//! we or the program may have interposed.

use super::elf::{self, Object};
use super::plain::Plain;
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicPtr, AtomicU8, Ordering::Relaxed};
use once_cell::race::OnceNonZeroUsize;

/// libc's bias, its program headers and how many there are.
static LIBC: [OnceNonZeroUsize; 3] = [const { OnceNonZeroUsize::new() }; 3];

static IS_MUSL: Plain<bool> = Plain::zero();
static NEVER: AtomicU8 = AtomicU8::new(0);
/// In musl and before glibc 2.32 nothing says so, and the process counts as having threads. Relaxed: either
/// value is valid, and start-up sets it.
static SINGLE_THREADED: AtomicPtr<AtomicU8> = AtomicPtr::new(&raw const NEVER as *mut _);

/// Finds libc, so that later look-ups in it need none of the loader's locks.
pub fn set_up() {
    // Beside musl, a layer for programs that were built for glibc may have the other name.
    let musl =
        elf::definer(c"_dl_debug_addr").filter(|object| object.symbol(c"getauxval").is_some());
    IS_MUSL.set(musl.is_some());
    let libc = musl.or_else(|| elf::definer(c"gnu_get_libc_version"));
    for (cell, part) in LIBC.iter().zip(libc.map_or([0; 3], Object::into_parts)) {
        part.try_into().into_iter().for_each(|part| _ = cell.set(part));
    }
    // The program may have its own copy of the byte, which is then the one that glibc writes.
    if let Some(flag) = elf::find(|object| object.symbol(c"__libc_single_threaded")) {
        SINGLE_THREADED.store(flag as *mut AtomicU8, Relaxed);
    }
}

#[inline]
pub fn is_musl() -> bool {
    IS_MUSL.get()
}

pub fn libc() -> Option<Object> {
    let parts = LIBC.each_ref().map(|cell| cell.get().map_or(0, usize::from));
    // SAFETY: `set_up` stored these parts in order, and libc is never unloaded.
    (parts[2] != 0).then(|| unsafe { Object::from_parts(parts) })
}

/// Whether the process has never started a second thread, as glibc knows it.
#[inline(always)]
pub fn single_threaded() -> bool {
    // SAFETY: it points to a static byte. Relaxed: that changes only while there is one thread.
    unsafe { (*SINGLE_THREADED.load(Relaxed)).load(Relaxed) != 0 }
}

/// A C function of type `F`, found on first use.
pub struct Function<F> {
    name: &'static CStr,
    address: OnceNonZeroUsize,
    signature: core::marker::PhantomData<F>,
}

impl<F: Copy> Function<F> {
    /// # Safety
    /// `F` is a pointer to a function with the C type of `name`.
    pub const unsafe fn new(name: &'static CStr) -> Self {
        Function { name, address: OnceNonZeroUsize::new(), signature: core::marker::PhantomData }
    }

    #[inline]
    pub fn find_with(&self, search: fn(&CStr) -> Option<usize>) -> Option<F> {
        let found = || search(self.name).and_then(|address| address.try_into().ok()).ok_or(());
        let address = self.address.get_or_try_init(found).ok()?;
        // SAFETY: the promise made to `new`.
        Some(unsafe { core::mem::transmute_copy(&address) })
    }

    /// libc's own definition, whoever else has one. Takes no lock.
    #[inline]
    pub fn in_libc(&self) -> Option<F> {
        fn search_libc(name: &CStr) -> Option<usize> {
            libc()?.symbol(name)
        }
        self.find_with(search_libc)
    }

    /// The definition that the loader would choose, such as libpthread's once that is loaded.
    #[inline]
    pub fn in_process(&self) -> Option<F> {
        self.find_with(|name| elf::find(|object| object.symbol(name)))
    }

    /// libc's own definition or, before glibc 2.34, that of libpthread or libdl.
    #[inline]
    pub fn in_c_library(&self) -> Option<F> {
        self.in_libc().or_else(|| self.in_process())
    }
}

/// Declares statics of type [`Function`]: `NAME = c"symbol": fn(arguments) -> result;`
macro_rules! functions {
    ($($vis:vis $name:ident = $symbol:literal: fn($($arg:ty),*) $(-> $result:ty)?;)*) => {$(
        $vis static $name: $crate::os::clib::Function<unsafe extern "C" fn($($arg),*) $(-> $result)?> =
            // SAFETY: as in an `extern` block, the declaration gives the function's C type.
            unsafe { $crate::os::clib::Function::new($symbol) };
    )*};
}
pub(crate) use functions;

functions! {
    pub FIND_OBJECT = c"_dl_find_object": fn(usize, *mut [usize; 12]) -> i32;
}

/// Registers handlers for `fork`, for the life of the process. It may allocate.
pub fn at_fork([before, in_parent, in_child]: [Option<extern "C" fn()>; 3]) {
    type Handler = Option<extern "C" fn()>;
    functions! {
        GLIBCS = c"__register_atfork": fn(Handler, Handler, Handler, usize) -> i32;
        MUSLS = c"pthread_atfork": fn(Handler, Handler, Handler, usize) -> i32;
    }
    if let Some(register) = GLIBCS.in_libc().or_else(|| MUSLS.in_libc()) {
        // SAFETY: the library is never unloaded. musl's function ignores the last register.
        unsafe { register(before, in_parent, in_child, 0) };
    }
}

/// What an error number means. glibc's `strerror` may allocate.
pub fn describe(error: i32) -> &'static [u8] {
    functions! {
        DESCRIBE = c"strerrordesc_np": fn(i32) -> *const c_char;
        MUSLS = c"strerror": fn(i32) -> *const c_char;
    }
    // SAFETY: the functions give null or static text. Before glibc 2.32 there is the table instead,
    // which has the first 125 numbers at least.
    unsafe {
        let listed = || {
            let table = libc()?.symbol(c"sys_errlist")? as *const *const c_char;
            (0..125).contains(&error).then(|| *table.add(error as usize))
        };
        let function = if is_musl() { &MUSLS } else { &DESCRIBE };
        let text = function.in_libc().map(|describe| describe(error)).or_else(listed);
        text.filter(|text| !text.is_null())
            .map_or(b"unknown error", |text| CStr::from_ptr(text).to_bytes())
    }
}
