//! glibc's own allocator: for its blocks that reach us, and for the `glibc` backend.

use crate::os::elf;
use crate::os::plain::Plain;
use crate::os::text::die;
use core::ffi::{CStr, c_void};

unsafe extern "C" {
    #[link_name = "__libc_malloc"]
    pub safe fn malloc(size: usize) -> *mut c_void;
    #[link_name = "__libc_calloc"]
    pub safe fn calloc(count: usize, size: usize) -> *mut c_void;
    #[link_name = "__libc_memalign"]
    pub safe fn memalign(align: usize, size: usize) -> *mut c_void;
    #[link_name = "__libc_realloc"]
    pub fn realloc(block: *mut c_void, size: usize) -> *mut c_void;
    #[link_name = "__libc_free"]
    pub fn free(block: *mut c_void);
}

/// The address of glibc's own `name`, which we may have interposed.
pub fn function(name: &CStr) -> usize {
    let found = elf::symbol_beside(c"gnu_get_libc_version", name);
    found.unwrap_or_else(|| die(format_args!("libc has no {name:?}")))
}

/// # Safety
/// `block` is one of glibc's.
pub unsafe fn usable_size(block: *mut c_void) -> usize {
    static FUNCTION: Plain<usize> = Plain::zero();
    if FUNCTION.get() == 0 {
        FUNCTION.set(function(c"malloc_usable_size"));
    }
    // SAFETY: that is the function's type, and the caller vouches for the block.
    unsafe {
        core::mem::transmute::<usize, unsafe extern "C" fn(*mut c_void) -> usize>(FUNCTION.get())(
            block,
        )
    }
}
