#include "check.h"

int main(void) {
    const size_t total = 300 * MIB, page = 4096;
    long before = peak_resident();
    size_t moved = 0;
    char *block = NULL;
    for (size_t size = page; size <= total; size += page) {
        uintptr_t old = (uintptr_t)block;
        CHECK((block = realloc(block, size)));
        moved += (uintptr_t)block != old ? size : 0;
        memset(block + size - page, size / page % 251, page);
        if (size % MIB == 0) stamped(50000);
    }
    for (size_t size = page; size <= total; size += page) CHECK(all_bytes(block + size - page, page, size / page % 251));
    /* Linear: all the moves together span a few times the final size. */
    CHECK_AT_MOST(moved, 8 * total);
    CHECK_AT_MOST(peak_resident() - before, total * 1.1);
}
