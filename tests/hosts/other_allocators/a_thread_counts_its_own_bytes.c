/* Databases charge a query for its memory through two counters of its thread. folly takes a counter
 * that moves as proof of jemalloc, and then grows its vectors with xallocx. */
// flags: -ljemalloc
#include "arenas.h"

static void *count(void *other) {
    volatile uint64_t *allocated = (uint64_t *)figure("thread.allocatedp", 0), *freed = (uint64_t *)figure("thread.deallocatedp", 0);
    CHECK(allocated != other);
    uint64_t in = *allocated, out = *freed;
    for (size_t size = 1; size < 3 * MIB; size += 1 + size / 3) {
        void *blocks[] = {malloc(size), calloc(1, size), memalign(64, size), mallocx(nallocx(size, 0), 0)};
        for (size_t i = 0; i < COUNT(blocks); i++) in += malloc_usable_size(blocks[i]);
        CHECK(*allocated == in && *freed == out);
        size_t before = malloc_usable_size(blocks[0]), after = malloc_usable_size(blocks[0] = realloc(blocks[0], 2 * size));
        CHECK(*allocated == (in += after) && *freed == (out += before));
        before = sallocx(blocks[3], 0), after = xallocx(blocks[3], 2 * size, 0, 0);
        CHECK(*allocated - in - (*freed - out) == after - before);
        in = *allocated, out = *freed;
        for (size_t i = 0; i < COUNT(blocks); i++) out += malloc_usable_size(blocks[i]), i % 2 ? free(blocks[i]) : dallocx(blocks[i], 0);
        CHECK(figure("thread.allocated", 0) == in && figure("thread.deallocated", 0) == out);
    }
    return (void *)allocated;
}

int main(void) {
    churn(1, 1000);
    void *mine = count(NULL);
    for (int i = 0; i < 3; i++) join(spawn(count, mine));
}
