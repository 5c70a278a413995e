/* musl gives a thread 128 KiB of stack, and servers ask for less. */
#include "check.h"

static void *work(void *seed) {
    churn((uintptr_t)seed, 3000);
    free(stamped(40 * MIB)), malloc_trim(0);
    void *held = stamped(1000);
    CHECK(!malloc(hidden(SIZE_MAX / 4)));
    CHECK_AT_MOST(1000, mallinfo2().arena);
    verify_and_free(held);
    return NULL;
}

int main(void) {
    pthread_attr_t small;
    pthread_t threads[4];
    long least = sysconf(_SC_THREAD_STACK_MIN), wanted = 32 * KIB;
    CHECK(!pthread_attr_init(&small) && !pthread_attr_setstacksize(&small, least > wanted ? least : wanted));
    for (uintptr_t i = 0; i < COUNT(threads); i++) CHECK(!pthread_create(&threads[i], &small, work, (void *)i));
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}
