/* 48 MiB in blocks of one size are allocated and freed, then in blocks of another. */
#include "pattern.h"

static void run(int index) {
    const size_t sizes[] = {48, 3000, 200, 20000, 800, 70000, 96, 6000};
    for (int phase = index; phase < 16; phase++) {
        size_t size = sizes[phase % 8], count = 48 * MIB / size;
        char **blocks = slots(count);
        for (size_t i = 0; i < count; i++) blocks[i] = touch(get(size), 0, size);
        put_all(blocks, count);
    }
}
