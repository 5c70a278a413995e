/* Counts the instructions of some calls among few sleeping threads, and among many. */
// flags: -rdynamic
#include "clock.h"

static pthread_barrier_t started;
static long steps;
static void count_step(int number) { steps += number == SIGTRAP; }

static void *sleep_with_blocks(void *unused) {
    for (size_t size = 16; size < 600; size *= 2) free(HIDDEN(malloc(size)));
    pthread_barrier_wait(&started);
    pause();
    return unused;
}

static void calls(void) {
    free(HIDDEN(malloc(2 * MIB)));
    mallinfo2();
    malloc_trim(0);
}

static long cost(int more_threads) {
    pthread_attr_t small;
    pthread_t thread;
    CHECK(!pthread_attr_init(&small) && !pthread_attr_setstacksize(&small, 64 * KIB));
    for (int i = 0; i < more_threads; i++) CHECK(!pthread_create(&thread, &small, sleep_with_blocks, NULL)), pthread_barrier_wait(&started);
    calls(), calls();
    steps = 0;
    single_step(1);
    calls();
    single_step(0);
    return steps;
}

int main(void) {
    CHECK(!pthread_barrier_init(&started, NULL, 2));
    signal(SIGTRAP, count_step);
    long few = cost(20);
    CHECK(few > 1000);
    /* They have a few more slabs. A walk over them would take ten instructions each. */
    CHECK_AT_MOST(cost(2000), few + 3 * 2000);
}
