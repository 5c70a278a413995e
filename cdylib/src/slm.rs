//! The names in `slubmalloc.h`.

use crate::Block;
use allocator::c::{self, CPool, Hook, ObjectCache, PoolAlgo, PoolSearch};
use core::ffi::{c_char, c_int, c_uint, c_void};

type Cache = Option<&'static ObjectCache>;
type Heap = Option<&'static c::Heap>;
type Pool<'a> = Option<&'a CPool>;

export! {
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
