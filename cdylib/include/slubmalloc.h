/* slubmalloc: object caches, separate heaps, pools, NUMA placement and statistics.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * A function that returns a pointer returns NULL and sets errno on failure, unless it says
 * otherwise. An int result is 0 or an errno value, and a refused call changes nothing. */
#ifndef SLUBMALLOC_H
#define SLUBMALLOC_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Object caches. Thread-safe, and usable under any backend. ---- */

typedef struct slm_cache slm_cache;

/* With neither of the first two flags the cache is SLAB. */
#define SLM_CACHE_SLUB 1u    /* objects come from SLUB's size classes */
#define SLM_CACHE_SLOB 2u    /* objects come from SLOB's spans */
#define SLM_CACHE_HWALIGN 4u /* each object starts a cache line */

/* `name` (up to 255 bytes) is copied. `size` is 1 byte to 1 GiB. `align` is a power of two up to
 * 1 MiB, or 0 for what any type of that size needs. `ctor` runs before an object is first handed
 * out and `dtor` before its memory is released; either may be NULL, and both may call malloc.
 * Errors: EINVAL, ENAMETOOLONG, ENOMEM. */
slm_cache *slm_cache_create(const char *name, size_t size, size_t align, unsigned flags,
                            void (*ctor)(void *), void (*dtor)(void *));

/* An object that is newly constructed, or exactly as it was when it was freed. */
void *slm_cache_alloc(slm_cache *cache);

/* Takes back an object of this cache, in its constructed state. NULL is ignored. */
void slm_cache_free(slm_cache *cache, void *object);

/* Destroys the free objects, but for a few that other running threads keep at hand.
 * Returns the bytes released. */
size_t slm_cache_reap(slm_cache *cache);

/* EBUSY while objects are live. No other thread may be using the cache. NULL is ignored. */
int slm_cache_destroy(slm_cache *cache);

/* ---- Separate heaps. Thread-safe, and usable under any backend. ----
 * Any thread may pass a heap's blocks to free, realloc and malloc_usable_size. realloc keeps a block
 * in its heap. */

typedef struct slm_heap slm_heap;

/* `name` (up to 255 bytes) is copied. `limit` bounds slm_heap_bytes; 0 is no limit.
 * Errors: EINVAL, ENAMETOOLONG, ENOMEM. */
slm_heap *slm_heap_create(const char *name, size_t limit);

/* As malloc, calloc and aligned_alloc. ENOMEM at the heap's limit too. */
void *slm_heap_malloc(slm_heap *heap, size_t size);
void *slm_heap_calloc(slm_heap *heap, size_t count, size_t size);
void *slm_heap_aligned_alloc(slm_heap *heap, size_t align, size_t size);

/* The bytes in its live blocks, at the sizes that they were rounded to. */
size_t slm_heap_bytes(const slm_heap *heap);

/* Ends the heap and frees all its blocks. No other thread may be using either. NULL is ignored. */
void slm_heap_destroy(slm_heap *heap);

/* ---- Pools over the caller's memory, which they never touch. ----
 * Allocating and freeing take no lock, so signal handlers may do both. */

typedef struct slm_pool slm_pool;

/* What a search is asked, for one chunk. Unit n is allocated if bit n % 64 of map[n / 64] is set.
 * Other threads may change the map meanwhile; the pool checks the answer and may ask again. */
typedef struct slm_pool_search {
    const uint64_t *map;
    size_t map_units; /* units in the chunk */
    size_t units;     /* free units in a row that are wanted; never 0 */
    uintptr_t base;   /* the address of unit 0 */
    unsigned order;   /* a unit is 2^order bytes */
} slm_pool_search;

#define SLM_POOL_NO_FIT SIZE_MAX

/* Returns the first unit of a place, or SLM_POOL_NO_FIT to try the next chunk. */
typedef size_t (*slm_pool_algo)(const slm_pool_search *search, void *data);

/* The lowest place that fits; the default. */
size_t slm_pool_first_fit(const slm_pool_search *search, void *data);
/* The smallest hole that fits. */
size_t slm_pool_best_fit(const slm_pool_search *search, void *data);
/* The lowest place whose address is a multiple of the size_t that `data` points to. */
size_t slm_pool_aligned_fit(const slm_pool_search *search, void *data);

/* An empty pool whose smallest unit is 2^min_order bytes. Errors: EINVAL, ENOMEM. */
slm_pool *slm_pool_create(unsigned min_order);

/* Adds the whole units of `size` bytes at `base`. EEXIST if they overlap a chunk of the pool;
 * EINVAL if `base` is NULL, or the range is under a unit or wraps around; ENOMEM. */
int slm_pool_add(slm_pool *pool, void *base, uint64_t phys, size_t size);

/* NULL if there is no room or `size` is 0. Leaves errno alone. */
void *slm_pool_alloc(slm_pool *pool, size_t size);

/* EINVAL unless the range starts a unit and is wholly allocated. */
int slm_pool_free(slm_pool *pool, void *address, size_t size);

/* Chooses the search; NULL is first fit. No other thread may be allocating from the pool. */
void slm_pool_set_algo(slm_pool *pool, slm_pool_algo algo, void *data);

size_t slm_pool_avail(const slm_pool *pool);
size_t slm_pool_size(const slm_pool *pool);

#define SLM_POOL_NO_PHYS UINT64_MAX

/* The physical address of `address`, or SLM_POOL_NO_PHYS if it is in no chunk. */
uint64_t slm_pool_virt_to_phys(const slm_pool *pool, const void *address);

/* EBUSY while anything is allocated. NULL is ignored. */
int slm_pool_destroy(slm_pool *pool);

/* ---- NUMA. Without SLUBMALLOC_NUMA there is only node 0. ---- */

/* As malloc and slm_cache_alloc, on one node. EINVAL if it does not exist. */
void *slm_malloc_node(size_t size, int node);
void *slm_cache_alloc_node(slm_cache *cache, int node);

/* The node that a live block was allocated on, or -1 if it is not slubmalloc's. */
int slm_node_of(const void *block);

/* ---- Statistics ---- */

#define SLM_STATS_TEXT 0
#define SLM_STATS_JSON 1

/* Writes the report of SLUBMALLOC_STATS to `fd`. Takes no lock and allocates nothing. */
int slm_stats_write(int fd, int format);

#ifdef __cplusplus
}
#endif

#endif
