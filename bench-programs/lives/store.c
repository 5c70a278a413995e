/* A store of 300 MiB, in values from SIZE to four times that, loses nine in ten of them. */
#include "life.h"

static void live(void) {
    size_t low = atol(getenv("SIZE")), count = 300 * MIB / (low * 9 / 4);
    uint64_t state = 1;
    char **values = slots(count);
    for (size_t i = 0; i < count; i++) values[i] = make(size_from(&state, low, 2));
    health_checks(10);
    for (size_t i = 0; i < count; i++)
        if (below(&state, 10)) drop(values[i]);
    munmap(values, count * sizeof *values);
}
