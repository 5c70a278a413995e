/* A few blocks of the given size are locked and freed without being unlocked, among many that are
 * not. Survivors stand between them, so some of the pages are inside slabs and spans. */
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    int is_page = setting_is("SLUBMALLOC_BACKEND", "page");
    size_t size = atol(argv[1]), taken = is_page && size < 4096 ? 4096 : size;
    size_t count = 64 * MIB / taken;
    void **blocks = pointer_array(count);
    long before = resident();
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i += count / 40) CHECK(!mlock(blocks[i + (i + 3 < count ? 3 : 0)], 32));
    for (size_t i = 0; i < count; i++)
        if (i % (count / 8)) free(blocks[i]), blocks[i] = NULL;
    malloc_trim(0);
    /* Where each block is a run, their descriptors stay. */
    CHECK_AT_MOST(resident() - before, 3 * MIB + (is_page ? count * 200 : 0));
    for (size_t i = 0; i < count; i++)
        if (!blocks[i]) blocks[i] = calloc(1, size), CHECK(all_bytes(blocks[i], size, 0));
}
