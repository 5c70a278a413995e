/* Four threads keep a cache of 96 MiB under steady load. Its values change size every two seconds, and
 * random ones are evicted. This life ends under load. */
#include "life.h"

static void serve(int index) {
    enum { SLOTS = 1 << 18 };
    const size_t lows[] = {128, 1500, 300, 6000, 700, 20000, 200};
    uint64_t state = index;
    char **values = slots(SLOTS);
    size_t count = 0, bytes = 0;
    for (int tenth = 0; tenth < 140; tenth++, usleep(100000))
        for (size_t added = 0, size; added < 3 * MIB; added += size) {
            values[count++] = make(size = size_from(&state, lows[tenth / 20], 2));
            for (bytes += size; bytes > 24 * MIB;) {
                char **victim = &values[below(&state, count)];
                bytes -= *(size_t *)*victim;
                drop(*victim), *victim = values[--count];
            }
        }
}

static void live(void) {
    on_pool(4, serve);
    finish();
}
