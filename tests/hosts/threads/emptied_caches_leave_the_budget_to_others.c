/* Threads take turns to drop their data and build it again. Only one has anything cached at a time,
 * so each should have room for all of it, and seldom need SLOB's lists. */
#include "statistics.h"

enum { THREADS = 8, BLOCKS = 3000, WARM_ROUNDS = 10, ROUNDS = 20 };
static pthread_barrier_t turn;
static size_t locks;

static void *rebuild(void *number) {
    void **blocks = pointer_array(BLOCKS);
    for (uintptr_t step = 0; step < ROUNDS * THREADS; step++) {
        if (step % THREADS == (uintptr_t)number) {
            if (step == WARM_ROUNDS * THREADS) locks = statistic("locks");
            uint64_t state = step;
            for (int i = 0; i < BLOCKS; i++) free(blocks[i]);
            for (int i = 0; i < BLOCKS; i++) CHECK((blocks[i] = malloc(1100 + next_random(&state) % 9000)));
        }
        pthread_barrier_wait(&turn);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    CHECK(!pthread_barrier_init(&turn, NULL, THREADS));
    for (uintptr_t i = 0; i < THREADS; i++) threads[i] = spawn(rebuild, (void *)i);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
    size_t calls = 2 * BLOCKS * THREADS * (ROUNDS - WARM_ROUNDS);
    CHECK_AT_MOST(statistic("locks") - locks, calls / 20);
}
