#include "check.h"

int main(void) {
    const size_t live = 96 * MIB, sizes[] = {64, 3000, 256, 40000, 1000, 20000, 500000, 128};
    void **blocks = pointer_array(live / 64);
    long before = peak_resident();
    for (size_t phase = 0; phase < COUNT(sizes); phase++) {
        size_t count = live / sizes[phase];
        for (size_t i = 0; i < count; i++) blocks[i] = stamped(sizes[phase]);
        if (phase % 2) shuffle(blocks, count, phase);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
    }
    CHECK_AT_MOST(peak_resident() - before, live * 1.25);
}
