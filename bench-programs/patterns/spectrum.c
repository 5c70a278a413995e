/* Each thread replaces random ones of its 1,000 blocks of 8 B to 32 KiB. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 1000 };
    uint64_t state = index;
    char **blocks = slots(LIVE);
    for (long left = 10000000 / threads; left > 0; left--) {
        char **slot = &blocks[below(&state, LIVE)];
        put(*slot), *slot = get(size_from(&state, 8, 12));
    }
    put_all(blocks, LIVE);
}
