/* A short thread for each connection, which uses 300 blocks of 16 B to 128 KiB, most of them small. */
#include "pattern.h"

static void *serve(void *seed) {
    enum { LIVE = 300 };
    uint64_t state = (uintptr_t)seed;
    char *blocks[LIVE];
    for (int i = 0; i < LIVE; i++) blocks[i] = get(size_from(&state, 16, i % 8 ? 7 : 13));
    for (int i = 0; i < LIVE; i++) put(blocks[i]);
    return NULL;
}

static void run(int index) {
    for (uintptr_t connection = index; connection < 4000; connection += threads) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, serve, (void *)connection) || pthread_join(thread, NULL)) exit(2);
    }
}
