/* Buffers of all sizes are replaced for some seconds, and then most are freed. */
// flags: -rdynamic
#include "clock.h"
#include "huge.h"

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
