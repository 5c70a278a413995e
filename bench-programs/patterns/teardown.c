/* A million small blocks are freed in random order, twice. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 1000000 };
    uint64_t state = index;
    for (int round = 0; round < 2; round++) {
        char **blocks = slots(LIVE);
        for (size_t i = 0; i < LIVE; i++) {
            size_t place = below(&state, i + 1);
            blocks[i] = blocks[place];
            blocks[place] = get(size_from(&state, 16, 3));
        }
        put_all(blocks, LIVE);
    }
}
