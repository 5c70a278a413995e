/* Forty strings are appended to in turn by realloc, a few bytes at a time, up to tens of KB. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 40 };
    uint64_t state = index;
    char **strings = slots(LIVE);
    size_t lengths[LIVE] = {0}, limits[LIVE] = {0};
    for (long step = 0; step < 8000000 / threads; step++) {
        int i = step % LIVE;
        if (lengths[i] >= limits[i]) {
            put(strings[i]);
            strings[i] = NULL, lengths[i] = 0, limits[i] = size_from(&state, KIB, 6);
        }
        size_t more = 1 + below(&state, 100);
        TIMED(strings[i] = realloc(strings[i], lengths[i] + more));
        memset(checked(strings[i]) + lengths[i], 1, more);
        lengths[i] += more;
    }
    put_all(strings, LIVE);
}
