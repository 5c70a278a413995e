/* A callback wakes every few milliseconds for eight small blocks. Other threads load data, drop most of
 * it and sleep. Only the callback's calls count. */
#define STALLS
#include "../patterns/pattern.h"

static void *load(void *seed) {
    enum { BLOCKS = 200000 };
    uint64_t state = (uintptr_t)seed;
    char **blocks = slots(BLOCKS);
    for (int i = 0; i < BLOCKS; i++) {
        size_t size = i % 1000 ? size_from(&state, 32, i % 8 ? 4 : 8) : 200 * KIB;
        blocks[i] = touch(get(size), 0, size);
    }
    for (int i = 0; i < BLOCKS; i++)
        if (below(&state, 40)) put(blocks[i]);
    pause();
    return NULL;
}

static void run(int index) {
    pthread_t loader;
    for (int wake = index; wake < 500; wake++) {
        if (wake % 200 == 0 && pthread_create(&loader, NULL, load, (void *)(intptr_t)wake)) exit(2);
        usleep(wake % 50 ? 5000 : 200000);
        /* Its first calls fault its own pages in. */
        calls = wake > 0;
        for (int i = 0; i < 8; i++) put(get(64));
    }
}
