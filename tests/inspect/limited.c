#include "check.h"

int main(void) {
    void **blocks = pointer_array(MIB);
    long before = peak_resident();
    const size_t sizes[] = {500, 3000, MIB, 60 * MIB, 200};
    for (size_t s = 0; s < COUNT(sizes); s++) {
        size_t count = 0;
        while ((blocks[count] = malloc(sizes[s]))) stamp(blocks[count++], sizes[s]);
        CHECK(errno == ENOMEM && count * sizes[s] <= 64 * MIB);
        /* What was cached of the last size has been given back. */
        CHECK_AT_MOST(55 * MIB, count * sizes[s]);
        CHECK(!realloc(HIDDEN(blocks[0]), 70 * MIB) && errno == ENOMEM);
        while (count > 0) verify_and_free(blocks[--count]);
    }
    CHECK_AT_MOST(peak_resident() - before, 66 * MIB);
}
