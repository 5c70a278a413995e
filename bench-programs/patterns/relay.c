/* A server's workers replace random blocks of up to 1,000 bytes. Each starts its own successor and
 * exits, so the two overlap. */
#include "pattern.h"
#include <semaphore.h>

enum { LIVE = 2000, STEPS = 20000 };

struct shift {
    char **blocks;
    uint64_t state;
    int left;
    sem_t done;
};

static void *work(void *argument) {
    struct shift *shift = argument;
    uint64_t state = shift->state;
    for (int step = 0; step < STEPS; step++) {
        char **slot = &shift->blocks[below(&state, LIVE)];
        put(*slot), *slot = get(8 + below(&state, 992));
    }
    shift->state = state;
    pthread_t successor;
    if (--shift->left == 0)
        sem_post(&shift->done);
    else if (pthread_create(&successor, NULL, work, shift) || pthread_detach(successor))
        exit(2);
    return NULL;
}

static void run(int index) {
    struct shift shift = {.blocks = slots(LIVE), .state = index, .left = 640 / threads};
    sem_init(&shift.done, 0, 0);
    work(&shift);
    sem_wait(&shift.done);
    put_all(shift.blocks, LIVE);
}
