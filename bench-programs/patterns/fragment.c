/* Sizes drift upwards over a long run, and one block in 50 outlives its era. */
#include "pattern.h"

static void run(int index) {
    enum { ERAS = 18, SURVIVORS = 200000 };
    uint64_t state = index;
    char **survivors = slots(SURVIVORS);
    for (int era = 0; era < ERAS; era++) {
        size_t low = 24 << era % 9, live = 8 * MIB / low;
        char **blocks = slots(live);
        for (size_t step = 0; step < 2 * live; step++) {
            char **slot = step % 50 ? &blocks[below(&state, live)] : &survivors[below(&state, SURVIVORS)];
            size_t size = size_from(&state, low, 2);
            put(*slot), *slot = touch(get(size), 0, size);
        }
        put_all(blocks, live);
    }
    put_all(survivors, SURVIVORS);
}
