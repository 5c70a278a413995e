#include "check.h"

static void *slots[1024];
static long signals, wanted;

HANDLER static void handler(int number) {
    int saved = errno;
    uint64_t state = __atomic_add_fetch(&signals, 1, __ATOMIC_RELAXED) * 7919 + number;
    if (signals <= wanted) replace_shared(slots, COUNT(slots), &state);
    errno = saved;
}

static void *worker(void *seed) {
    uint64_t state = (uintptr_t)seed;
    while (__atomic_load_n(&signals, __ATOMIC_RELAXED) < wanted) {
        replace_shared(slots, COUNT(slots), &state);
        /* Untouched blocks, so that most of the time is spent in the allocator. */
        void *blocks[32];
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = malloc(any_size(&state));
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    wanted = atol(argv[1]);
    on_timer(handler, 50);
    pthread_t thread = spawn(worker, (void *)1);
    worker((void *)2);
    join(thread);
    on_timer(SIG_IGN, 0);
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
}
