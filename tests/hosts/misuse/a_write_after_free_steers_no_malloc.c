/* A freed medium or large block is written over with what a link or a hole might look like. The program
 * may be stopped. If it is not, its new blocks must be its own. */
#include "mistakes.h"

static char target[4 * KIB] __attribute__((aligned(64)));
static size_t size;

static void commit(int how) {
    static void *blocks[90];
    uint64_t state = 1;
    for (int round = 0; round < 3; round++) {
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]), blocks[i] = NULL;
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(size);
    }
    for (size_t i = 0; i < COUNT(blocks); i += 2) free(blocks[i]);
    /* That takes them from the caches to their tiers. */
    if (how % 2) malloc_trim(0);
    for (size_t i = 0; i < COUNT(blocks) && (how % 2 == 0 || size < 32 * KIB); i += 2) {
        volatile uint64_t *words = (uint64_t *)HIDDEN(blocks[i]), last_unit = (size - 1) / 16;
        const uint64_t forged[] = {(uintptr_t)target, (uintptr_t)target << 16 | last_unit, (uintptr_t)blocks[i + 1] << 16 | last_unit,
                                   words[0] + last_unit + 1, words[0] ^ 1 << 20, 0};
        words[0] = forged[how / 2];
    }
    for (size_t i = 0; i < COUNT(blocks); i += 2) blocks[i] = stamped(size * (1 + next_random(&state) % 2) + i);
    for (size_t i = 0; i < COUNT(blocks); i++) verify(blocks[i]);
    CHECK(all_bytes(target, sizeof target, 0));
}

int main(void) {
    const size_t sizes[] = {1100, 4000, 8192, 20000, 70000};
    for (size_t i = 0; i < COUNT(sizes); i++)
        for (int how = 0; how < 12; how++) {
            char said[300];
            int status = (size = sizes[i], outcome(commit, how, said));
            if (status && WTERMSIG(status) != SIGABRT) fail(__FILE__, __LINE__, said, size, how);
        }
}
