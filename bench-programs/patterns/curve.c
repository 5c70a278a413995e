/* One point of a curve. The threads share a working set of SET bytes, in blocks from SIZE to twice
 * that, or of all sizes up to 16 KiB if SIZE is 0. They replace random blocks for a tenth of a second. */
#include "pattern.h"

static pthread_barrier_t barrier;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static void make_barrier(void) { pthread_barrier_init(&barrier, NULL, threads); }

static long replace_until(uint64_t end, char **blocks, size_t live, size_t low, uint64_t *state) {
    long calls = 0;
    for (; now_ns() < end; calls += 512)
        for (int step = 0; step < 256; step++) {
            char **slot = &blocks[below(state, live)];
            put(*slot), *slot = get(low ? size_from(state, low, 1) : size_from(state, 16, 10));
        }
    return calls;
}

static void run(int index) {
    static uint64_t started;
    static long calls;
    size_t low = atol(getenv("SIZE")), live = atol(getenv("SET")) / threads / (low ? low * 3 / 2 : 2455) + 1;
    uint64_t state = index;
    char **blocks = slots(live);
    for (size_t i = 0; i < live; i++) {
        size_t size = low ? size_from(&state, low, 1) : size_from(&state, 16, 10);
        blocks[i] = touch(get(size), 0, size);
    }
    pthread_once(&once, make_barrier);
    /* The first lap warms up. */
    for (int lap = 0; lap < 2; lap++) {
        if (pthread_barrier_wait(&barrier)) started = now_ns(), calls = 0;
        pthread_barrier_wait(&barrier);
        long own = replace_until(started + 100000000, blocks, live, low, &state);
        __atomic_fetch_add(&calls, own, __ATOMIC_RELAXED);
    }
    if (pthread_barrier_wait(&barrier)) printf("ns_per_call %.2f\n", (double)(now_ns() - started) / calls);
}
