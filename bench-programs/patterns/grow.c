/* Four buffers grow side by side through realloc, by a little or by half, to 16 MiB. */
#include "pattern.h"

static void run(int index) {
    uint64_t state = index;
    for (int round = 0; round < 6; round++) {
        char **buffers = slots(4);
        for (size_t size = 0, next; size < 16 * MIB; size = next) {
            next = size + 16 + (round % 2 ? size / 2 : below(&state, size / 16 + 64));
            for (int i = 0; i < 4; i++) {
                TIMED(buffers[i] = realloc(buffers[i], next));
                touch(buffers[i], size, next);
            }
        }
        put_all(buffers, 4);
    }
}
