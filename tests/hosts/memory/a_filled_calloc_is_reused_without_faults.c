/* A zeroed frame of 36 MiB is filled for each request. Later the program turns to sparse tables. */
// flags: -rdynamic
#include "clock.h"

int main(void) {
    const size_t size = 36 * MIB;
    struct rusage settled, last;
    long before = resident();
    for (int request = 0; request < 8; request++) {
        if (request == 3) getrusage(RUSAGE_SELF, &settled);
        char *frame = calloc(1, size);
        CHECK(frame && all_bytes(frame, size, 0));
        free(memset(frame, 1, size));
    }
    getrusage(RUSAGE_SELF, &last);
    CHECK_AT_MOST(last.ru_minflt - settled.ru_minflt, 100);
    free(calloc(1, size));
    free(stamped(size));
    CHECK(calloc(1, size));
    CHECK_AT_MOST(resident() - before, 2 * MIB);
}
