/* Each thread replaces random ones of its 1,000 blocks of 1 to 32 KiB. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 1000 };
    uint64_t state = index;
    char **blocks = slots(LIVE);
    for (long left = 3000000 / threads; left > 0; left--) {
        char **slot = &blocks[below(&state, LIVE)];
        put(*slot), *slot = get(size_from(&state, KIB, 5));
    }
    put_all(blocks, LIVE);
}
