/* Batches of one small size are allocated, and then freed in the same order. */
#include "pattern.h"

static void run(int index) {
    const size_t sizes[] = {16, 48, 64, 128, 256, 512}, counts[] = {100, 1000, 10000};
    char **blocks = slots(10000);
    (void)index;
    for (int kind = 0; kind < 18; kind++) {
        size_t size = sizes[kind / 3], count = counts[kind % 3];
        for (size_t round = 0; round < 1000000 / count / threads; round++) {
            for (size_t i = 0; i < count; i++) blocks[i] = get(size);
            for (size_t i = 0; i < count; i++) put(blocks[i]);
        }
    }
}
