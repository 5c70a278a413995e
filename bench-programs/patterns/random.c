/* Each thread replaces random ones of its 10,000 small blocks. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 10000 };
    uint64_t state = index;
    char **blocks = slots(LIVE);
    for (long left = 8000000 / threads; left > 0; left--) {
        char **slot = &blocks[below(&state, LIVE)];
        put(*slot), *slot = get(small_size(&state));
    }
    put_all(blocks, LIVE);
}
