/* folly and RocksDB copy an arena's hooks and replace `alloc`: to mark its memory, or to cut it from
 * a mapping of their own. */
// flags: -ljemalloc
#include "arenas.h"

#define REGION (512 * MIB)

static extent_hooks_t *original, hooks;
static char *region;
static size_t used, given_back;
static unsigned arena;

static void *from_region(extent_hooks_t *table, void *at, size_t size, size_t align, bool *zero, bool *commit, unsigned index) {
    CHECK(table == &hooks && !at && index == arena && size % getpagesize() == 0);
    churn(size, 3);
    size_t start = ((size_t)region + __atomic_fetch_add(&used, size + align, __ATOMIC_RELAXED) + align - 1) / align * align;
    CHECK(start + size <= (size_t)region + REGION);
    *commit = true;
    return memset((void *)start, *zero ? 0 : 0xee, size);
}

static void *marked(extent_hooks_t *table, void *at, size_t size, size_t align, bool *zero, bool *commit, unsigned index) {
    void *extent = original->alloc(table, at, size, align, zero, commit, index);
    CHECK(extent && (size_t)extent % align == 0 && !madvise(extent, size, MADV_DONTDUMP));
    __atomic_fetch_add(&used, size, __ATOMIC_RELAXED);
    return extent;
}

static bool unmap(extent_hooks_t *table, void *extent, size_t size, bool committed, unsigned index) {
    CHECK(table == &hooks && committed && index == arena);
    __atomic_fetch_add(&given_back, size, __ATOMIC_RELAXED);
    return munmap(extent, size);
}

static void *use(void *seed) {
    void *blocks[200] = {0};
    uint64_t state = (uintptr_t)seed;
    for (int i = 0; i < 10000; i++) {
        void **slot = &blocks[next_random(&state) % COUNT(blocks)];
        size_t size = any_size(&state), align = 16 << (i % 50 ? 0 : next_random(&state) % 14);
        int flags = MALLOCX_ARENA(arena) | MALLOCX_ALIGN(align) | (i % 3 ? 0 : MALLOCX_ZERO);
        if (*slot && i % 7 == 0) {
            verify(*slot);
            *slot = rallocx(*slot, size, flags);
        } else {
            verify_and_free(*slot);
            *slot = mallocx(size, flags);
            CHECK(i % 3 || all_bytes(*slot, size, 0));
        }
        CHECK(hidden((size_t)stamp(*slot, size)) % align == 0 && arena_of(*slot) == arena);
        CHECK(!region || (size_t)((char *)*slot - region) < REGION);
    }
    return NULL;
}

static void use_and_destroy(void) {
    pthread_t thread = spawn(use, (void *)2);
    use((void *)1), join(thread), malloc_trim(0);
    CHECK(used > 0 && !control("arena.%u.destroy", arena, NULL, NULL, 0));
}

int main(void) {
    extent_hooks_t *table = &hooks;
    arena = index_from("arenas.create");
    CHECK(!control("arena.%u.extent_hooks", arena, &original, NULL, sizeof original));
    hooks = *original, hooks.alloc = marked, hooks.dalloc = unmap;
    CHECK(control("arena.%u.extent_hooks", 0, NULL, &table, sizeof table) == EFAULT);
    CHECK(!control("arena.%u.extent_hooks", arena, NULL, &table, sizeof table));
    use_and_destroy();
    CHECK(given_back == used);

    /* The original `dalloc` declines, so extents are used again. */
    region = mmap(NULL, REGION, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    hooks = *original, hooks.alloc = from_region, hooks.destroy = NULL, used = 0;
    CHECK(!mallctl("arenas.create", &arena, &(size_t){sizeof arena}, &table, sizeof table));
    use_and_destroy();
    CHECK_AT_MOST(used, getenv("SLUBMALLOC_DEBUG") ? REGION : 64 * MIB);
    churn(3, 5000);
}
