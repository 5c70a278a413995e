/* Buffers of all sizes are replaced for some seconds, and then most are freed. */
// flags: -rdynamic
#include "clock.h"

static long in_huge_pages(void) { return proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:"); }

static int kernel_has_huge_pages(void) {
    const size_t size = 256 * MIB;
    char *trial = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(trial != MAP_FAILED);
    madvise(trial, size, MADV_HUGEPAGE);
    memset(trial, 1, size);
    int has_them = in_huge_pages() >= (long)(size - 4 * MIB);
    munmap(trial, size);
    return has_them;
}

int main(void) {
    enum { BLOCKS = 1000 };
    static void *blocks[BLOCKS];
    uint64_t state = 1;
    int has_them = kernel_has_huge_pages();
    long before = resident();
    for (int step = 0; step < 10 * BLOCKS; step++) {
        size_t size = 8 * KIB << next_random(&state) % 6, i = step < BLOCKS ? (size_t)step : next_random(&state) % BLOCKS;
        free(blocks[i]), blocks[i] = stamped(size + next_random(&state) % size);
        if (step % 100 == 0) let_pass(50);
    }
    if (has_them) CHECK_AT_MOST((resident() - before) / 2, in_huge_pages());
    for (int i = 0; i < BLOCKS; i++)
        if (i % 20) free(blocks[i]);
    light_traffic(20);
    CHECK_AT_MOST(resident() - before, 16 * MIB);
}
