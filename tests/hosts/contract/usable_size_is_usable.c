#include "check.h"

int main(void) {
    for (size_t size = 16; size < 3 * MIB; size += 1 + size / 11) {
        void *before = stamped(size), *block = malloc(size), *after = stamped(size);
        size_t usable = malloc_usable_size(block);
        CHECK(usable >= size);
        stamp(block, usable);
        uintptr_t address = (uintptr_t)block;
        block = realloc(block, usable);
        CHECK((uintptr_t)block == address);
        block = realloc(block, usable * 2);
        CHECK(verify(block) == usable);
        verify_and_free(before);
        verify_and_free(after);
        free(block);
    }
}
