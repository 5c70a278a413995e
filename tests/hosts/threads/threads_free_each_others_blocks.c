#include "check.h"

static void *slots[4096];

static void *worker(void *seed) {
    uint64_t state = (uintptr_t)seed;
    for (int i = 0; i < 20000; i++) replace_shared(slots, COUNT(slots), &state);
    if ((uintptr_t)seed % 4 == 0) malloc_trim(0);
    return NULL;
}

int main(void) {
    pthread_t threads[6];
    for (uintptr_t i = 0; i < 18 + COUNT(threads); i++) {
        if (i >= COUNT(threads)) join(threads[i % COUNT(threads)]);
        if (i < 18) threads[i % COUNT(threads)] = spawn(worker, (void *)i);
    }
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
    if (!setting_is("SLUBMALLOC_BACKEND", "glibc")) CHECK_AT_MOST(mallinfo2().uordblks, 16 * getpagesize());
}
