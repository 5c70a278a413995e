/* A program that links jemalloc and tcmalloc mixes their calls, and glibc's, on the same blocks. */
// flags: -ljemalloc -ltcmalloc_minimal
#include "check.h"
#include <gperftools/malloc_extension_c.h>
#include <gperftools/tcmalloc.h>
#include <jemalloc/jemalloc.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_memalign(size_t, size_t);
void *__libc_realloc(void *, size_t), __libc_free(void *);

static void *allocate(int way, size_t size) {
    switch (way) {
    case 0: return malloc(size);
    case 1: return mallocx(size, MALLOCX_TCACHE_NONE | MALLOCX_ARENA(0));
    case 2: return tc_malloc(size);
    case 3: return tc_memalign(128, size);
    case 4: return __libc_malloc(size);
    case 5: return __libc_calloc(1, size);
    default: return __libc_memalign(64, size);
    }
}

static void release(int way, void *block, size_t size) {
    CHECK(sallocx(block, 0) == malloc_usable_size(block) && tc_malloc_size(block) >= size);
    switch (way) {
    case 0: return verify_and_free(rallocx(block, 2 * size, 0));
    case 1: return dallocx(block, 0);
    case 2: return sdallocx(block, size, 0);
    case 3: return tc_free_sized(block, size);
    case 4: return tc_free(tc_realloc(block, size + 100));
    default: return __libc_free(__libc_realloc(block, size / 2));
    }
}

static void flags_hold(size_t size, int log) {
    int flags = MALLOCX_LG_ALIGN(log) | MALLOCX_ZERO;
    free(stamped(size));
    char *block = mallocx(size, flags);
    size_t usable = sallocx(block, 0);
    CHECK(hidden((size_t)block) % (1ul << log) == 0 && all_bytes(block, usable, 0));
    CHECK(size <= nallocx(size, flags) && nallocx(size, flags) <= usable);
    memset(block, 7, usable);
    size_t grown = xallocx(block, usable + 1, 5000, flags);
    CHECK(grown >= usable && grown == sallocx(block, 0) && all_bytes(block + usable, grown - usable, 0));
    block = rallocx(block, 3 * grown, flags);
    CHECK(hidden((size_t)block) % (1ul << log) == 0 && all_bytes(block, usable, 7));
    CHECK(all_bytes(block + usable, sallocx(block, 0) - usable, 0));
    CHECK(xallocx(block, 1, 0, 0) == sallocx(block, 0) && xallocx(block, hidden(SIZE_MAX), 9, 0) == sallocx(block, 0));
    sdallocx(block, sallocx(block, 0), flags);
}

int main(void) {
    const size_t sizes[] = {40, 1000, 3000, 8192, 50000, 3 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        for (int way = 0; way < 7 * 6; way++) release(way / 7, stamp(allocate(way % 7, sizes[i]), sizes[i]), sizes[i]);
        for (int log = 0; log <= 21; log += 3) flags_hold(sizes[i], log);
    }
    char text[4096];
    MallocExtension_ReleaseFreeMemory(), MallocExtension_MarkThreadIdle(), MallocExtension_MarkThreadBusy();
    MallocExtension_GetStats(text, sizeof text);
    CHECK(MallocExtension_GetNumericProperty("generic.heap_size", &(size_t){0}));
    CHECK(!mallocx(hidden(SIZE_MAX), MALLOCX_ALIGN(4096)) && !nallocx(SIZE_MAX, 0) && !nallocx(SIZE_MAX - 9, MALLOCX_ALIGN(64)));
}
