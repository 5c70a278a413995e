//! C's and glibc's names.

use crate::Block;
use allocator::c::{self, libc};
use core::ffi::c_int;

export! {
    malloc(size: usize) -> Block;
    free(block: Block);
    cfree(block: Block);
    free_sized(block: Block, size: usize);
    free_aligned_sized(block: Block, align: usize, size: usize);
    calloc(count: usize, size: usize) -> Block;
    realloc(block: Block, size: usize) -> Block;
    aligned_alloc(align: usize, size: usize) -> Block;
    memalign(align: usize, size: usize) -> Block;
    posix_memalign(out: *mut Block, align: usize, size: usize) -> c_int;
    valloc(size: usize) -> Block;
    pvalloc(size: usize) -> Block;
    malloc_usable_size(block: Block) -> usize;

    malloc_trim(pad: usize) -> c_int;
    mallinfo() -> libc::mallinfo;
    mallinfo2() -> libc::mallinfo2;
    malloc_stats();
    malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int;
    mallopt(parameter: c_int, value: c_int) -> c_int;

    __libc_malloc(size: usize) -> Block = c::malloc(size);
    __libc_free(block: Block) = c::free(block);
    __libc_calloc(count: usize, size: usize) -> Block = c::calloc(count, size);
    __libc_realloc(block: Block, size: usize) -> Block = c::realloc(block, size);
    __libc_memalign(align: usize, size: usize) -> Block = c::memalign(align, size);
    __libc_valloc(size: usize) -> Block = c::valloc(size);
    __libc_pvalloc(size: usize) -> Block = c::pvalloc(size);
    __libc_mallinfo() -> libc::mallinfo = c::mallinfo();
    __libc_mallopt(parameter: c_int, value: c_int) -> c_int = c::mallopt(parameter, value);
}

/// It ends in a jump, since the loader searches the paths of whichever object it is to return to.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn dlopen(path: *const core::ffi::c_char, flags: c_int) -> Block {
    #[cfg(target_arch = "x86_64")]
    core::arch::naked_asm!(
        "push rdi", "push rsi", "push rsi", "mov edi, esi", "call {before}",
        "pop rsi", "pop rsi", "pop rdi", "jmp rax",
        before = sym c::before_dlopen
    );
    #[cfg(target_arch = "aarch64")]
    core::arch::naked_asm!(
        "stp x0, x1, [sp, #-32]!", "str x30, [sp, #16]", "mov w0, w1", "bl {before}", "mov x16, x0",
        "ldr x30, [sp, #16]", "ldp x0, x1, [sp], #32", "br x16",
        before = sym c::before_dlopen
    );
}
