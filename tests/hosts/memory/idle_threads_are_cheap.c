#include "check.h"

enum { THREADS = 400 };
static pthread_barrier_t barrier;

static void *idle(void *unused) {
    const size_t sizes[] = {16, 32, 48, 72, 100, 150, 200, 300, 400, 600, 1000, 2000};
    free(stamped(20000));
    for (size_t i = 0; i < COUNT(sizes); i++) stamped(sizes[i]);
    pthread_barrier_wait(&barrier);
    pause();
    return unused;
}

int main(void) {
    CHECK(!pthread_barrier_init(&barrier, NULL, THREADS + 1));
    long before = resident();
    for (int i = 0; i < THREADS; i++) spawn(idle, NULL);
    pthread_barrier_wait(&barrier);
    CHECK_AT_MOST((resident() - before) / THREADS, 48 * KIB);
}
