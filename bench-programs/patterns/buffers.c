/* Sixteen buffers of 64 KiB to 32 MiB, replaced through malloc, calloc and realloc. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 16 };
    uint64_t state = index;
    char **blocks = slots(LIVE);
    for (int step = 0; step < 800; step++) {
        char **slot = &blocks[below(&state, LIVE)];
        size_t size = size_from(&state, 64 * KIB, 9);
        if (step % 3 == 0) {
            TIMED(*slot = realloc(*slot, size));
        } else {
            put(*slot);
            TIMED(*slot = step % 3 == 1 ? malloc(size) : calloc(1, size));
        }
        touch(*slot, 0, size);
    }
    put_all(blocks, LIVE);
}
