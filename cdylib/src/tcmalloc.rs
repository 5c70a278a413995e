//! gperftools' names.

use crate::Block;
use crate::cxx::THROWS;
use allocator::c::{self, Aligning, TCMALLOC, cxx, extension, libc};
use core::ffi::{c_char, c_int};

export! {
    tc_malloc(size: usize) -> Block;
    tc_malloc_skip_new_handler(size: usize) -> Block = TCMALLOC.malloc(size);
    tc_calloc(count: usize, size: usize) -> Block = TCMALLOC.zeroed(count.saturating_mul(size));
    tc_realloc(block: Block, size: usize) -> Block = TCMALLOC.realloc(block, size);
    tc_memalign(align: usize, size: usize) -> Block = TCMALLOC.memalign(align, size);
    tc_posix_memalign(out: *mut Block, align: usize, size: usize) -> c_int = TCMALLOC.posix_memalign(out, align, size);
    tc_valloc(size: usize) -> Block = TCMALLOC.valloc(size);
    tc_pvalloc(size: usize) -> Block = TCMALLOC.pvalloc(size);
    tc_free(block: Block) = TCMALLOC.free(block);
    tc_cfree(block: Block) = TCMALLOC.free(block);
    tc_free_sized(block: Block, size: usize) = TCMALLOC.free_sized(block, size);
    tc_free_aligned_sized(block: Block, _align: usize, size: usize) = TCMALLOC.free_sized(block, size);
    tc_malloc_size(block: Block) -> usize = TCMALLOC.usable_size(block);
    tc_nallocx(size: usize, flags: c_int) -> usize;
    tc_malloc_stats() = c::malloc_stats();
    tc_mallinfo() -> libc::mallinfo = c::mallinfo();
    tc_mallopt(parameter: c_int, value: c_int) -> c_int = c::mallopt(parameter, value);
    tc_new(size: usize) -> Block = cxx::new_of(&TCMALLOC, size, 1, THROWS);
    tc_newarray(size: usize) -> Block = cxx::new_of(&TCMALLOC, size, 1, THROWS);
    tc_new_nothrow(size: usize) -> Block = cxx::new_of(&TCMALLOC, size, 1, !THROWS);
    tc_newarray_nothrow(size: usize) -> Block = cxx::new_of(&TCMALLOC, size, 1, !THROWS);
    tc_new_aligned(size: usize, align: usize) -> Block = cxx::new_of(&TCMALLOC, size, align, THROWS);
    tc_newarray_aligned(size: usize, align: usize) -> Block = cxx::new_of(&TCMALLOC, size, align, THROWS);
    tc_new_aligned_nothrow(size: usize, align: usize) -> Block = cxx::new_of(&TCMALLOC, size, align, !THROWS);
    tc_newarray_aligned_nothrow(size: usize, align: usize) -> Block = cxx::new_of(&TCMALLOC, size, align, !THROWS);
    tc_delete(block: Block) = TCMALLOC.free(block);
    tc_deletearray(block: Block) = TCMALLOC.free(block);
    tc_delete_sized(block: Block, size: usize) = TCMALLOC.free_sized(block, size);
    tc_deletearray_sized(block: Block, size: usize) = TCMALLOC.free_sized(block, size);
    tc_delete_nothrow(block: Block) = TCMALLOC.free(block);
    tc_deletearray_nothrow(block: Block) = TCMALLOC.free(block);
    tc_delete_aligned(block: Block) = TCMALLOC.free(block);
    tc_deletearray_aligned(block: Block) = TCMALLOC.free(block);
    tc_delete_sized_aligned(block: Block, size: usize) = TCMALLOC.free_sized(block, size);
    tc_deletearray_sized_aligned(block: Block, size: usize) = TCMALLOC.free_sized(block, size);
    tc_delete_aligned_nothrow(block: Block) = TCMALLOC.free(block);
    tc_deletearray_aligned_nothrow(block: Block) = TCMALLOC.free(block);
}

export! {
    _ZN15MallocExtension8instanceEv() -> &'static extension::Extension = &extension::INSTANCE;
    MallocExtension_VerifyAllMemory() -> c_int = 1;
    MallocExtension_VerifyNewMemory() -> c_int = 1;
    MallocExtension_VerifyArrayNewMemory() -> c_int = 1;
    MallocExtension_VerifyMallocMemory() -> c_int = 1;
    MallocExtension_MallocMemoryStats(blocks: *mut c_int, total: *mut usize, histogram: *mut [c_int; 64]) -> c_int
        = extension::memory_stats(blocks, total, histogram).into();
    MallocExtension_GetStats(buffer: *mut c_char, len: c_int) = extension::get_stats(buffer, len);
    MallocExtension_GetNumericProperty(name: *const c_char, value: *mut usize) -> c_int
        = extension::get_property(name, value).into();
    MallocExtension_SetNumericProperty(name: *const c_char, value: usize) -> c_int
        = extension::set_property(name, value).into();
    MallocExtension_MarkThreadIdle() = extension::mark_idle();
    MallocExtension_MarkThreadTemporarilyIdle() = extension::mark_idle();
    MallocExtension_MarkThreadBusy() = ();
    MallocExtension_ReleaseToSystem(wanted: usize) = extension::release(wanted);
    MallocExtension_ReleaseFreeMemory() = extension::release(usize::MAX);
    MallocExtension_GetEstimatedAllocatedSize(size: usize) -> usize = extension::estimated_size(size);
    MallocExtension_GetAllocatedSize(block: Block) -> usize = TCMALLOC.usable_size(block);
    MallocExtension_GetOwnership(block: Block) -> c_int = extension::ownership(block);
    MallocExtension_GetThreadCacheSize() -> usize = extension::cache_size();
}
