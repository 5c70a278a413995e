//! gperftools' functions that are more than another name for one of ours.

pub mod extension;

use super::host::TCMALLOC;
use crate::entry::Block;
use crate::heap::Request;
use crate::os::clib::functions;
use crate::os::elf;
use crate::os::plain::Plain;
use core::ffi::{CStr, c_int};

/// tcmalloc sets itself up by calling `tc_malloc` from its constructor. That call comes here, and
/// we pass one on, since the functions that we leave to it would crash otherwise.
#[cold]
fn start_tcmalloc() {
    functions! {
        MALLOC = c"tc_malloc": fn(usize) -> Block;
        FREE = c"tc_free": fn(Block);
    }
    let in_tcmalloc = |name: &CStr| elf::symbol_beside(c"tc_version", name);
    if let (Some(malloc), Some(free)) = (MALLOC.find_with(in_tcmalloc), FREE.find_with(in_tcmalloc))
    {
        // SAFETY: they are a pair.
        unsafe { free(malloc(1)) };
    }
}

#[inline(always)]
pub fn tc_malloc(size: usize) -> Block {
    static WAS_CALLED: Plain<bool> = Plain::zero();
    if !WAS_CALLED.get() {
        WAS_CALLED.set(true);
        start_tcmalloc();
    }
    TCMALLOC.malloc(size)
}

/// Its flags are jemalloc's, of which only the alignment counts.
pub fn tc_nallocx(size: usize, flags: c_int) -> usize {
    TCMALLOC.rounded_size(Request::aligned(size.max(1), 1 << (flags & 0x3f)))
}
