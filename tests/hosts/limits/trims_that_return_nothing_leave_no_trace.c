/* Slabs are trimmed again and again while their pages are locked, so that all that was in them stays. When
 * they are empty, the hardened backend must not take any of it for a write after free. */
#include "check.h"

static void *blocks[200];

static void *free_most(void *state) {
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (next_random(state) % 50) verify_and_free(blocks[i]), blocks[i] = NULL;
    return NULL;
}

int main(void) {
    static const size_t sizes[] = {200, 690, 1400, 3000};
    uint64_t state = 1;
    for (int round = 0; round < 200; round++) {
        size_t size = sizes[round % COUNT(sizes)];
        for (size_t i = 0; i < COUNT(blocks); i++) CHECK(!mlock(blocks[i] = stamped(size), size));
        for (int trim = 0; trim < 4; trim++) {
            join(spawn(free_most, &state));
            malloc_trim(0);
            for (size_t i = next_random(&state) % COUNT(blocks); i < COUNT(blocks); i++)
                if (!blocks[i]) blocks[i] = stamped(size);
            malloc_trim(0);
        }
        for (size_t i = 0; i < COUNT(blocks); i++) verify_and_free(blocks[i]);
        malloc_trim(0);
        munlockall();
    }
}
