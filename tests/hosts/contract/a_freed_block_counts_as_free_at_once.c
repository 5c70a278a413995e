/* Wherever it waits, and whatever follows. */
#include "check.h"

int main(void) {
    free(stamped(100));
    size_t before = mallinfo2().uordblks;
    for (size_t size = 8; size < 50 * MIB; size += 1 + size / 2) {
        char *block = HIDDEN(malloc(size));
        CHECK_AT_MOST(size, mallinfo2().uordblks - before);
        free(size % 2 ? block : realloc(block, 2 * size));
        CHECK_AT_MOST(mallinfo2().uordblks - before, 0);
    }
    malloc_trim(0);
    CHECK(mallinfo2().uordblks == before);
}
