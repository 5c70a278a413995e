/* A pool of 48 threads serves a burst of requests, with blocks of 16 B to 256 KiB. */
#include "life.h"

static void serve(int index) {
    enum { LIVE = 400 };
    uint64_t state = index;
    char *blocks[LIVE];
    for (int request = 0; request < 12; request++) {
        for (int i = 0; i < LIVE; i++) blocks[i] = make(size_from(&state, 16, 14));
        usleep(20000);
        for (int i = 0; i < LIVE; i++) drop(blocks[i]);
    }
}

static void live(void) { on_pool(48, serve); }
