/* A thread replaces random ones of 5,000 blocks for a while, and exits; the next inherits them. */
#include "pattern.h"

enum { LIVE = 5000, STEPS = 50000 };

struct estate {
    char **blocks;
    uint64_t state;
};

static void *heir(void *argument) {
    struct estate *estate = argument;
    uint64_t state = estate->state;
    for (int step = 0; step < STEPS; step++) {
        char **slot = &estate->blocks[below(&state, LIVE)];
        put(*slot), *slot = get(size_from(&state, 8, 7));
    }
    estate->state = state;
    return NULL;
}

static void run(int index) {
    struct estate estate = {slots(LIVE), index};
    for (int generation = 0; generation < 128 / threads; generation++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, heir, &estate) || pthread_join(thread, NULL)) exit(2);
    }
    put_all(estate.blocks, LIVE);
}
