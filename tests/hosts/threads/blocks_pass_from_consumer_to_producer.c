/* One thread allocates and another frees, so that batches and depots are in use throughout. */
#include "check.h"
#include <slubmalloc.h>

enum { BLOCKS = 301, ROUNDS = 20 };
static void *blocks[BLOCKS];
static pthread_barrier_t barrier;

static void *consume(void *unused) {
    for (;;) {
        pthread_barrier_wait(&barrier);
        for (size_t i = 0; i < BLOCKS; i++) verify_and_free(blocks[i]), blocks[i] = NULL;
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

static size_t in_magazines(void) {
    static char json[64 * KIB];
    int fd = memfd_create("statistics", 0);
    CHECK(!slm_stats_write(fd, SLM_STATS_JSON));
    ssize_t len = pread(fd, json, sizeof json - 1, 0);
    CHECK(len > 0 && !close(fd));
    json[len] = 0;
    CHECK(strstr(json, "\"stashed\":"));
    return atol(strchr(strstr(json, "\"stashed\":"), ':') + 1);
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
    /* The consumer has never allocated, so what is kept of its frees is in a depot. */
    malloc_trim(0);
    void *held[200];
    for (size_t i = 0; i < COUNT(held); i++) held[i] = stamped(size);
    hand_over(1, size, 0);
    CHECK_AT_MOST(size, in_magazines());
    blocks[0] = stamped(size);
    CHECK_AT_MOST(in_magazines(), 0);
    hand_over(0, size, 0);
    malloc_trim(0);
    CHECK_AT_MOST(in_magazines(), 0);
    for (size_t i = 0; i < COUNT(held); i++) verify_and_free(held[i]);
}
