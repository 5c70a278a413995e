/* 400 MiB of values of 1 to 16 KiB expire in the order in which they came. Only the frees count. */
#define STALLS
#include "../patterns/pattern.h"

static void run(int index) {
    enum { BLOCKS = 70000 };
    uint64_t state = index;
    char **blocks = slots(BLOCKS);
    for (int i = 0; i < BLOCKS; i++) {
        size_t size = size_from(&state, KIB, 4);
        blocks[i] = touch(get(size), 0, size);
    }
    calls = 1;
    put_all(blocks, BLOCKS);
}
