/* Odd threads allocate in every destructor round; even ones for the first time in the last. */
#include "check.h"
#include <limits.h>

static pthread_key_t key;

static void destructor(void *value) {
    uintptr_t round = (uintptr_t)value / 2, eager = (uintptr_t)value % 2;
    if (eager || round == PTHREAD_DESTRUCTOR_ITERATIONS)
        for (int i = 0; i < 60; i++) verify_and_free(stamped(16 << i % 3 * 4));
    pthread_setspecific(key, (char *)value + 2);
}

static void *run(void *eager) {
    pthread_setspecific(key, (char *)eager + 2);
    return NULL;
}

int main(void) {
    CHECK(!pthread_key_create(&key, destructor));
    size_t warm = 0;
    for (uintptr_t i = 0; i < 3000; i++) {
        join(spawn(run, (void *)(i % 2)));
        if (i == 200) warm = mallinfo2().arena;
    }
    CHECK_AT_MOST(mallinfo2().arena, warm + MIB);
}
