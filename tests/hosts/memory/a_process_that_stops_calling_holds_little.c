/* SIZE THREADS BASE: beside BASE MiB of live data, the threads build and drop 240 MiB in blocks of about
 * SIZE, round after round. Then no further call comes. */
// flags: -rdynamic
#include "clock.h"

static size_t size, threads;
static pthread_barrier_t done;

static void *work(void *seed) {
    uint64_t state = (uintptr_t)seed;
    size_t count = 240 * MIB / threads / size;
    void **blocks = pointer_array(count);
    for (int round = 0; round < 5; round++) {
        for (size_t i = 0; i < count; i++) blocks[i] = stamped(size * 3 / 4 + next_random(&state) % (size / 2));
        for (size_t i = 0; i < count; i++) verify_and_free(blocks[i]);
    }
    munmap(blocks, count * sizeof *blocks);
    pthread_barrier_wait(&done);
    pause();
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 4);
    size = atol(argv[1]), threads = atol(argv[2]);
    for (long i = 0; i < atol(argv[3]); i++) stamped(MIB);
    long before = resident();
    CHECK(!pthread_barrier_init(&done, NULL, threads + 1));
    for (size_t i = 0; i < threads; i++) spawn(work, (void *)i);
    pthread_barrier_wait(&done);
    CHECK_AT_MOST(resident() - proc_bytes("/proc/self/smaps_rollup", "LazyFree:") - before, 100 * MIB);
    /* The kernel may take such pages at any moment, and so may have taken none. */
    for (int i = 0; i < 60; i++) CHECK(all_bytes(calloc(1, 4 * MIB), 4 * MIB, 0));
}
