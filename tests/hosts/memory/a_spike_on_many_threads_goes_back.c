/* SIZE THREADS WHOSE: the threads build 300 MiB, free their own blocks or their neighbour's in random
 * order, and sleep. No further call comes. What is kept depends on the order in which they run: it must
 * always be within the manual's 90 MiB, and in two runs of three within a sixth of the spike. */
#include "check.h"

static size_t size, threads, count, shift;
static void **blocks;
static pthread_barrier_t built, freed;

static void *work(void *index) {
    void **own = blocks + (size_t)index * count, **dying = blocks + ((size_t)index + shift) % threads * count;
    for (size_t i = 0; i < count; i++) own[i] = stamped(size);
    shuffle(own, count, (size_t)index);
    pthread_barrier_wait(&built);
    for (size_t i = 0; i < count; i++) free(dying[i]);
    pthread_barrier_wait(&freed);
    pause();
    return NULL;
}

static long kept_of_a_spike(void) {
    blocks = pointer_array(count * threads);
    pthread_barrier_init(&built, NULL, threads), pthread_barrier_init(&freed, NULL, threads + 1);
    long before = resident();
    for (size_t i = 0; i < threads; i++) spawn(work, (void *)i);
    pthread_barrier_wait(&freed);
    return resident() - before;
}

int main(int argc, char **argv) {
    CHECK(argc == 4);
    size = atol(argv[1]), threads = atol(argv[2]), shift = !!strcmp(argv[3], "own");
    count = 300 * MIB / size / threads;
    long *kept = mmap(NULL, sizeof *kept, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int lean = 0, others = 0; lean < 2;) {
        pid_t child = fork();
        if (child == 0) *kept = kept_of_a_spike(), _exit(0);
        expect_success(child);
        CHECK_AT_MOST(*kept, others ? 300 * MIB / 6 : 90 * MIB);
        *kept <= (long)(300 * MIB / 6) ? lean++ : others++;
    }
}
