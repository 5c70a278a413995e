/* Each thread replaces random ones of its 1,000 blocks of 8 B to 32 KiB. One new block in eight is
 * swapped for one that any thread has left on a common shelf. */
#include "pattern.h"

enum { LIVE = 1000, SHELF = 512 };
static struct {
    _Alignas(64) char *block;
} shelf[SHELF];

static void run(int index) {
    uint64_t state = index;
    char **blocks = slots(LIVE);
    for (long step = 0; step < 8000000 / threads; step++) {
        char **slot = &blocks[below(&state, LIVE)];
        put(*slot), *slot = get(size_from(&state, 8, 12));
        if (step % 8 == 0) *slot = __atomic_exchange_n(&shelf[below(&state, SHELF)].block, *slot, __ATOMIC_ACQ_REL);
    }
    put_all(blocks, LIVE);
}
