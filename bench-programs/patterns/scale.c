/* Time per call when replacing random ones of 100,000 live blocks, and then of 1,000,000. */
#include "pattern.h"

static double ns_per_call(char **blocks, size_t live, uint64_t *state) {
    enum { STEPS = 1000000 };
    for (size_t i = 0; i < live; i++)
        if (!blocks[i]) blocks[i] = get(small_size(state));
    uint64_t started = now_ns();
    for (int step = 0; step < STEPS; step++) {
        char **slot = &blocks[below(state, live)];
        put(*slot), *slot = get(small_size(state));
    }
    return (now_ns() - started) / (2.0 * STEPS);
}

static void run(int index) {
    uint64_t state = index;
    char **blocks = slots(1000000);
    printf("ns_per_call_100k %.2f\n", ns_per_call(blocks, 100000, &state));
    printf("ns_per_call_1m %.2f\n", ns_per_call(blocks, 1000000, &state));
    put_all(blocks, 1000000);
}
