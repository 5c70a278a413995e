#include "check.h"

enum { PRODUCERS = 8, BATCH = 256, ROUNDS = 400 };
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
    CHECK(!pthread_barrier_init(&barrier, NULL, PRODUCERS + 1));
    for (int i = 0; i < PRODUCERS; i++) spawn(produce, batches[i]);
    long early = 0;
    for (int round = 0; round < ROUNDS; round++) {
        pthread_barrier_wait(&barrier);
        for (int i = 0; i < PRODUCERS * BATCH; i++) verify_and_free(batches[i % PRODUCERS][i / PRODUCERS]);
        if (round == ROUNDS / 4) early = peak_resident();
        pthread_barrier_wait(&barrier);
    }
    /* Some 700 MiB pass through after the early reading. */
    CHECK_AT_MOST(peak_resident(), early + 4 * MIB);
}
