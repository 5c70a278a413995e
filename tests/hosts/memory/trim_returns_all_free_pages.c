/* Even those between the survivors in a slab or a span. */
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size_t size = atol(argv[1]), count = 40 * MIB / size, every = atol(argv[2]), survivors = 0;
    void **blocks = pointer_array(count);
    long before = resident();
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++)
        if (every && i % every == 0) blocks[survivors++] = blocks[i];
        else free(blocks[i]);
    CHECK(malloc_trim(0) == 1);
    CHECK_AT_MOST(resident() - before, survivors * (size + 2 * 4096) + (size < 4096 ? 3 : 1) * MIB);
    if (!every) CHECK(malloc_trim(0) == 0);
    for (size_t i = survivors; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++) verify_and_free(blocks[i]);
}
