/* One thread allocates and another frees, so that batches and depots are in use throughout. */
#include "statistics.h"

enum { BLOCKS = 301, ROUNDS = 20, LAP = 150 };
static void *blocks[BLOCKS];
static pthread_barrier_t barrier;

static void *consume(void *unused) {
    for (;;) {
        pthread_barrier_wait(&barrier);
        /* Not in the order of their addresses. */
        for (size_t i = 0; i < BLOCKS; i++) verify_and_free(blocks[i * 97 % BLOCKS]), blocks[i * 97 % BLOCKS] = NULL;
        pthread_barrier_wait(&barrier);
    }
    return unused;
}

static void hand_over(size_t count, size_t size, size_t spread) {
    uint64_t state = count;
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size + next_random(&state) % (spread + 1));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && !pthread_barrier_init(&barrier, NULL, 2));
    size_t size = atol(argv[1]), spread = atol(argv[2]);
    spawn(consume, NULL);
    size_t live = mallinfo2().uordblks;
    for (int round = 0; round < ROUNDS; round++) {
        hand_over(round % 2 ? BLOCKS : 3, size, spread);
        CHECK(mallinfo2().uordblks == live);
    }
    if (size <= KIB) return 0;
    /* In a steady flow the two sides meet once for many blocks, however long it lasts. */
    size_t count = MIB / 2 / (size + spread / 2), fewest = SIZE_MAX;
    /* The first lap warms up. On a loaded machine, any other may take in the clock's emptying of the depot. */
    for (int lap = 0; lap < 4; lap++) {
        size_t before = statistic("locks");
        for (int round = 0; round < LAP; round++) hand_over(count, size, spread);
        size_t locks = statistic("locks") - before;
        if (lap > 0 && locks < fewest) fewest = locks;
    }
    CHECK_AT_MOST(fewest, LAP * count * (spread ? 2 : 1) / 3);
    CHECK_AT_MOST(size, statistic("stashed"));
    malloc_trim(0);
    CHECK_AT_MOST(statistic("stashed"), 0);
}
