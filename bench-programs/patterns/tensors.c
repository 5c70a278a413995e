/* Each thread replaces random ones of its twelve tensors of 256 KiB to 8 MiB, aligned to a cache line. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 12 };
    uint64_t state = index;
    char **tensors = slots(LIVE);
    for (int step = 0; step < 24000 / threads; step++) {
        char **slot = &tensors[below(&state, LIVE)];
        size_t size = size_from(&state, 256 * KIB, 5) / 64 * 64;
        put(*slot);
        TIMED(*slot = aligned_alloc(64, size));
        touch(*slot, 0, size);
    }
    put_all(tensors, LIVE);
}
