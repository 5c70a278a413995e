/* A pool of eight threads decodes images of 1 to 32 MiB, and drops them. */
#include "life.h"

static void decode(int index) {
    uint64_t state = index;
    for (int image = 0; image < 12; image++) {
        size_t size = size_from(&state, MIB, 5);
        char *file = make(size / 8), *pixels = make(size), *thumbnail = make(size / 64);
        usleep(30000);
        drop(file), drop(pixels), drop(thumbnail);
    }
}

static void live(void) { on_pool(8, decode); }
