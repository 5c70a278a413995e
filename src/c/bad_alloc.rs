//! Running the new-handler and throwing `std::bad_alloc`, with whichever C++ runtime there is.

use crate::entry::Block;
use crate::os::clib::functions;
use crate::os::plain::{Plain, Zeroed};
use crate::os::{elf, output::die};
use core::ffi::{CStr, c_char};

functions! {
    GET_HANDLER = c"_ZSt15get_new_handlerv": fn() -> Option<unsafe extern "C" fn()>;
    THROW_BAD_ALLOC = c"_ZSt17__throw_bad_allocv": fn();
    ALLOCATE_EXCEPTION = c"__cxa_allocate_exception": fn(usize) -> *mut usize;
    THROW = c"__cxa_throw": fn(*mut usize, *const [Plain<usize>; 3], usize);
}

/// Throws a `std::bad_alloc` of our own making. A runtime that is linked statically has only the
/// parts that the program uses, and tells types apart by their names.
fn throw_own() -> Option<()> {
    /// Its `type_info`: a table of virtual functions, the name, and the base class.
    static TYPE: [Plain<usize>; 3] = Zeroed::ZERO;
    /// Its table: an offset, the type, two destructors, and `what`.
    static TABLE: [Plain<usize>; 5] = Zeroed::ZERO;
    extern "C" fn destroy() {}
    extern "C" fn what() -> *const c_char {
        c"std::bad_alloc".as_ptr()
    }
    let symbol = |name: &CStr| elf::find(|object| object.symbol(name));
    let of_types = symbol(c"_ZTVN10__cxxabiv120__si_class_type_infoE")? + 2 * size_of::<usize>();
    let words = [of_types, c"St9bad_alloc".as_ptr() as usize, symbol(c"_ZTISt9exception")?];
    let (destroy, what) = (destroy as *const () as usize, what as *const () as usize);
    // Threads that do this at once write the same.
    TYPE.iter().zip(words).for_each(|(word, value)| word.set(value));
    TABLE
        .iter()
        .zip([0, &raw const TYPE as usize, destroy, destroy, what])
        .for_each(|(word, value)| word.set(value));
    // SAFETY: these are the runtime's functions. The object is a pointer into its table.
    unsafe {
        let (throw, object) =
            (THROW.in_process()?, ALLOCATE_EXCEPTION.in_process()?(size_of::<usize>()));
        object.write(&raw const TABLE[2] as usize);
        throw(object, &TYPE, 0);
    }
    None
}

/// Calls `attempt` as `operator new` would: until it gives a block, with the new-handler in between.
/// It throws if there is none.
#[inline(always)]
pub fn or_throw(size: usize, attempt: impl Fn() -> Block) -> Block {
    loop {
        match attempt() {
            block if block.is_null() => handle_failure(size),
            block => return block,
        }
    }
}

#[cold]
#[inline(never)]
fn handle_failure(size: usize) {
    // SAFETY: these are the runtime's functions, and the handler is the program's.
    unsafe {
        if let Some(handler) =
            GET_HANDLER.in_process().and_then(|get| get()).or(THROW_BAD_ALLOC.in_process())
        {
            return handler();
        }
    }
    throw_own();
    die(format_args!("operator new({size}) failed, and no C++ runtime is loaded to throw"))
}
