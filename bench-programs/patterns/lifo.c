/* Batches of 1 to 2000 small blocks, freed newest first. */
#include "pattern.h"

static void run(int index) {
    uint64_t state = index;
    char *batch[2048];
    for (long left = 8000000 / threads; left > 0;) {
        size_t count = size_from(&state, 1, 11);
        for (size_t i = 0; i < count; i++) batch[i] = get(small_size(&state));
        for (size_t i = count; i-- > 0;) put(batch[i]);
        left -= count;
    }
}
