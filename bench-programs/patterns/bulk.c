/* Each thread builds 24 MiB of blocks of 1 to 16 KiB and drops them, again and again. */
#include "pattern.h"

static void run(int index) {
    enum { MOST = 24 * KIB };
    uint64_t state = index;
    char **blocks = slots(MOST);
    for (int round = 0; round < 480 / threads; round++) {
        size_t count = 0;
        for (size_t bytes = 0, size; bytes < 24 * MIB; bytes += size)
            blocks[count++] = get(size = size_from(&state, KIB, 4));
        for (size_t i = 0; i < count; i++) put(blocks[i]);
    }
}
