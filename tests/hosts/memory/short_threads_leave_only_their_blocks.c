#include "check.h"

static void *leave_one(void *number) {
    for (uintptr_t i = 0; i < (uintptr_t)number % 100; i++) free(stamped(i % 2 ? 64 : 3000));
    return stamped(64);
}

int main(void) {
    enum { THREADS = 20000 };
    void **left = pointer_array(THREADS);
    long before = resident();
    for (uintptr_t i = 0; i < THREADS; i += 4) {
        pthread_t threads[4];
        for (int j = 0; j < 4; j++) threads[j] = spawn(leave_one, (void *)(i + j));
        for (int j = 0; j < 4; j++) left[i + j] = join(threads[j]);
    }
    CHECK_AT_MOST(resident() - before, THREADS * 64 + MIB);
    for (int i = 0; i < THREADS; i++) verify_and_free(left[i]);
}
