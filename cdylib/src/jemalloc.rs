//! jemalloc's names.

use crate::Block;
use allocator::c::{self, WriteCallback};
use core::ffi::{c_char, c_int, c_void};

export! {
    mallocx(size: usize, flags: c_int) -> Block;
    rallocx(block: Block, size: usize, flags: c_int) -> Block;
    xallocx(block: Block, size: usize, extra: usize, flags: c_int) -> usize;
    sallocx(block: Block, flags: c_int) -> usize;
    dallocx(block: Block, flags: c_int);
    sdallocx(block: Block, size: usize, flags: c_int);
    nallocx(size: usize, flags: c_int) -> usize;
    malloc_stats_print(callback: WriteCallback, opaque: *mut c_void, options: *const c_char);
    mallctl(name: *const c_char, old: *mut c_void, old_len: *mut usize, new: *mut c_void, new_len: usize) -> c_int;
    mallctlnametomib(name: *const c_char, mib: *mut usize, len: *mut usize) -> c_int;
    mallctlbymib(mib: *const usize, len: usize, old: *mut c_void, old_len: *mut usize, new: *mut c_void, new_len: usize)
        -> c_int;
}
