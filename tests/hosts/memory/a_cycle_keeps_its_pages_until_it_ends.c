/* A program builds and drops 128 MiB in blocks of the given size, with short pauses. */
// flags: -rdynamic
#include "clock.h"

static long faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    size_t size = atol(argv[1]), count = 128 * MIB / size;
    void **blocks = pointer_array(count);
    long before = resident(), settled = 0;
    for (int round = 0; round < 6; round++) {
        if (round == 3) settled = faults();
        for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        let_pass(300);
    }
    CHECK_AT_MOST((faults() - settled) * getpagesize(), 20 * MIB);
    light_traffic(250);
    CHECK_AT_MOST(resident() - before, 4 * MIB);
}
