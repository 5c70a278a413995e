/* The caches take thousands of rounds to fill, and then age and refill by whole huge pages, so no
 * earlier reading is a level to compare with. The budget is, however much passes through. */
#include "check.h"

enum { PRODUCERS = 8, BATCH = 256, ROUNDS = 4000, BUDGET = 24 * MIB };
static void *batches[PRODUCERS][BATCH];
static pthread_barrier_t barrier;

static void *produce(void *batch) {
    uint64_t state = (char *)batch - (char *)batches;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < BATCH; i++) ((void **)batch)[i] = stamped(any_size(&state) % 8000 + 16);
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(void) {
    long start = peak_resident(), most_live = 0, passed = 0;
    CHECK(!pthread_barrier_init(&barrier, NULL, PRODUCERS + 1));
    for (int i = 0; i < PRODUCERS; i++) spawn(produce, batches[i]);
    for (int round = 0; round < ROUNDS; round++) {
        pthread_barrier_wait(&barrier);
        long live = 0;
        for (int i = 0; i < PRODUCERS * BATCH; i++) {
            void *block = batches[i % PRODUCERS][i / PRODUCERS];
            live += verify(block);
            free(block);
        }
        passed += live;
        if (live > most_live) most_live = live;
        pthread_barrier_wait(&barrier);
    }
    CHECK(passed > 300L * BUDGET);
    CHECK_AT_MOST(peak_resident() - start, most_live + BUDGET);
}
