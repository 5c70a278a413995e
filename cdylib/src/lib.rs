//! The exported symbols, and nothing else.
#![cfg_attr(not(test), no_std)]
#![allow(clippy::missing_safety_doc)]

extern crate slubmalloc as allocator;

use allocator::c::cxx::{self, Family};
use allocator::c::libc;
use allocator::c::{
    self, Aligning, CPool, Hook, ObjectCache, PoolAlgo, PoolSearch, TCMALLOC, WriteCallback,
};
use core::ffi::{c_char, c_int, c_uint, c_void};

type Block = *mut c_void;
type Cache = Option<&'static ObjectCache>;
type Heap = Option<&'static c::Heap>;
type Pool<'a> = Option<&'a CPool>;

#[link(name = "c")]
unsafe extern "C" {}

#[cfg(not(test))]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    c::die(format_args!("internal error, or a corrupt heap: {info}"))
}

// The precompiled `core` refers to this. Nothing unwinds, so nothing calls it.
#[cfg(not(test))]
core::arch::global_asm!(
    ".weak rust_eh_personality",
    ".hidden rust_eh_personality",
    "rust_eh_personality:"
);

/// `name(arguments) -> result` is the function of that name in `c`, or else the call after `=`.
/// That is made out of line: merged with `malloc`, another name for it would show in its place in
/// profilers.
macro_rules! export {
    ($($name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $(= $call:expr)?;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        pub unsafe extern "C" fn $name($($arg: $type),*) $(-> $result)? {
            // SAFETY: the C caller keeps the contract of the function.
            unsafe { export!(@call $name($($arg: $type),*) [$($result)?] $($call)?) }
        }
    )*};
    (@call $name:ident($($arg:ident: $type:ty),*) [$($result:ty)?]) => { c::$name($($arg),*) };
    (@call $name:ident($($arg:ident: $type:ty),*) [$($result:ty)?] $call:expr) => {{
        #[inline(never)]
        unsafe extern "C" fn slm_alias($($arg: $type),*) $(-> $result)? {
            // SAFETY: as above.
            unsafe { $call }
        }
        slm_alias($($arg),*)
    }};
}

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
    tc_free_sized(block: Block, _size: usize) = TCMALLOC.free(block);
    tc_free_aligned_sized(block: Block) = TCMALLOC.free(block);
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
    tc_delete_sized(block: Block) = TCMALLOC.free(block);
    tc_deletearray_sized(block: Block) = TCMALLOC.free(block);
    tc_delete_nothrow(block: Block) = TCMALLOC.free(block);
    tc_deletearray_nothrow(block: Block) = TCMALLOC.free(block);
    tc_delete_aligned(block: Block) = TCMALLOC.free(block);
    tc_deletearray_aligned(block: Block) = TCMALLOC.free(block);
    tc_delete_sized_aligned(block: Block) = TCMALLOC.free(block);
    tc_deletearray_sized_aligned(block: Block) = TCMALLOC.free(block);
    tc_delete_aligned_nothrow(block: Block) = TCMALLOC.free(block);
    tc_deletearray_aligned_nothrow(block: Block) = TCMALLOC.free(block);

    slm_malloc_node(size: usize, node: c_int) -> Block;
    slm_node_of(block: *const c_void) -> c_int;
    slm_stats_write(fd: c_int, format: c_int) -> c_int;

    slm_cache_create(name: *const c_char, size: usize, align: usize, flags: c_uint, ctor: Hook, dtor: Hook)
        -> *const ObjectCache;
    slm_cache_alloc(cache: Cache) -> Block;
    slm_cache_alloc_node(cache: Cache, node: c_int) -> Block;
    slm_cache_free(cache: Cache, object: Block);
    slm_cache_reap(cache: Cache) -> usize;
    slm_cache_destroy(cache: Cache) -> c_int;

    slm_heap_create(name: *const c_char, limit: usize) -> *const c::Heap;
    slm_heap_malloc(heap: Heap, size: usize) -> Block;
    slm_heap_calloc(heap: Heap, count: usize, size: usize) -> Block;
    slm_heap_aligned_alloc(heap: Heap, align: usize, size: usize) -> Block;
    slm_heap_bytes(heap: Heap) -> usize;
    slm_heap_destroy(heap: Heap);

    slm_pool_create(min_order: c_uint) -> *mut CPool;
    slm_pool_add(pool: Pool, base: Block, phys: u64, size: usize) -> c_int;
    slm_pool_alloc(pool: Pool, size: usize) -> Block;
    slm_pool_free(pool: Pool, block: Block, size: usize) -> c_int;
    slm_pool_set_algo(pool: Pool, algo: PoolAlgo, data: *mut c_void);
    slm_pool_first_fit(search: &PoolSearch, data: *mut c_void) -> usize;
    slm_pool_best_fit(search: &PoolSearch, data: *mut c_void) -> usize;
    slm_pool_aligned_fit(search: &PoolSearch, data: *mut c_void) -> usize;
    slm_pool_avail(pool: Pool) -> usize;
    slm_pool_size(pool: Pool) -> usize;
    slm_pool_virt_to_phys(pool: Pool, address: *const c_void) -> u64;
    slm_pool_destroy(pool: *mut CPool) -> c_int;
}

/// A C++ operator under its mangled name. All its arguments are integers or references.
macro_rules! operators {
    ($($name:ident($($arg:ident),*) $(-> $result:ty)? = $family:ident $call:ident($($how:expr),*);)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        pub unsafe extern "C" fn $name($($arg: usize),*) $(-> $result)? {
            static FORM: cxx::Form = cxx::Form::new(concat!(stringify!($name), "\0"), Family::$family);
            let given = [$($arg),*, 0, 0];
            // SAFETY: the C++ caller keeps the contract of the operator.
            unsafe { cxx::$call(&FORM, [given[0], given[1], given[2]], $($how),*) }
        }
    )*};
}

const THROWS: bool = true;
const SIZED: bool = true;

operators! {
    _Znwm(size) -> Block = New new(1, THROWS);
    _Znam(size) -> Block = NewArray new(1, THROWS);
    _ZnwmRKSt9nothrow_t(size, tag) -> Block = New new(1, !THROWS);
    _ZnamRKSt9nothrow_t(size, tag) -> Block = NewArray new(1, !THROWS);
    _ZnwmSt11align_val_t(size, align) -> Block = New new(align, THROWS);
    _ZnamSt11align_val_t(size, align) -> Block = NewArray new(align, THROWS);
    _ZnwmSt11align_val_tRKSt9nothrow_t(size, align, tag) -> Block = New new(align, !THROWS);
    _ZnamSt11align_val_tRKSt9nothrow_t(size, align, tag) -> Block = NewArray new(align, !THROWS);

    _ZdlPv(block) = New delete(Family::New, !SIZED);
    _ZdaPv(block) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvm(block, size) = New delete(Family::New, SIZED);
    _ZdaPvm(block, size) = NewArray delete(Family::NewArray, SIZED);
    _ZdlPvRKSt9nothrow_t(block, tag) = New delete(Family::New, !SIZED);
    _ZdaPvRKSt9nothrow_t(block, tag) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvSt11align_val_t(block, align) = New delete(Family::New, !SIZED);
    _ZdaPvSt11align_val_t(block, align) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvmSt11align_val_t(block, size, align) = New delete(Family::New, SIZED);
    _ZdaPvmSt11align_val_t(block, size, align) = NewArray delete(Family::NewArray, SIZED);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(block, align, tag) = New delete(Family::New, !SIZED);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(block, align, tag) = NewArray delete(Family::NewArray, !SIZED);
}
