/* A pool uses blocks of every size and then sleeps. The argument says what is to reach its caches. */
// flags: -rdynamic
#include "clock.h"

enum { THREADS = 100, BLOCKS = 600 };
static pthread_barrier_t done;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static void *serve(void *seed) {
    uint64_t state = (uintptr_t)seed;
    void *blocks[BLOCKS];
    pthread_mutex_lock(&turn);
    for (int job = 0; job < 3; job++) {
        for (int i = 0; i < BLOCKS; i++) blocks[i] = stamped(any_size(&state));
        for (int i = 0; i < BLOCKS; i++) free(blocks[i]);
    }
    pthread_mutex_unlock(&turn);
    pthread_barrier_wait(&done);
    pthread_barrier_wait(&done);
    churn(state, 300);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t pool[THREADS];
    long before = resident();
    CHECK(argc == 2 && !pthread_barrier_init(&done, NULL, THREADS + 1));
    for (uintptr_t i = 0; i < THREADS; i++) pool[i] = spawn(serve, (void *)i);
    pthread_barrier_wait(&done);
    /* Each thread has used over 3 MiB. */
    CHECK_AT_MOST(resident() - before, 130 * MIB);
    if (!strcmp(argv[1], "limit")) {
        /* Under a limit of 64 MiB. */
        free(stamped(58 * MIB));
    } else {
        if (!strcmp(argv[1], "trim")) CHECK(malloc_trim(0));
        else light_traffic(atol(argv[1]));
        /* A thread's stack, record and table of claims stay, and under SLAB its empty arrays. */
        CHECK_AT_MOST(resident() - before, THREADS * (setting_is("SLUBMALLOC_BACKEND", "slab") ? 112 : 80) * KIB);
    }
    pthread_barrier_wait(&done);
    for (int i = 0; i < THREADS; i++) join(pool[i]);
}
