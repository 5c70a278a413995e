/* Replaces random ones of LIVE blocks of LOW to HIGH bytes, in a process that has had a thread. */
#include "pattern.h"

static void *nothing(void *unused) { return unused; }

static void run(int index) {
    size_t low = atol(getenv("LOW")), sizes = atol(getenv("HIGH")) - low + 1, live = atol(getenv("LIVE"));
    uint64_t state = index;
    char **blocks = slots(live);
    pthread_t other;
    if (pthread_create(&other, NULL, nothing, NULL) || pthread_join(other, NULL)) exit(2);
    for (long left = 10000000; left > 0; left--) {
        char **slot = &blocks[below(&state, live)];
        put(*slot), *slot = get(low + below(&state, sizes));
    }
    put_all(blocks, live);
}
