#include "check.h"

/* Blocks of 1 to 2 MiB grow and are freed between others that stay. */
static void grow_between_kept_ones(void) {
    uint64_t state = 1;
    for (int round = 0; round < 40; round++) {
        void *growing[200];
        for (size_t i = 0; i < COUNT(growing); i++) CHECK((growing[i] = malloc(MIB)) && HIDDEN(malloc(600000)));
        for (size_t i = 0; i < COUNT(growing); i++) CHECK((growing[i] = realloc(growing[i], MIB + next_random(&state) % MIB)));
        for (size_t i = round % 2; i < COUNT(growing); i += 2) free(growing[i]);
        malloc_trim(0);
        CHECK_AT_MOST(mappings(), 4000);
    }
}

int main(int argc, char **argv) {
    if (argc == 1) return grow_between_kept_ones(), 0;
    CHECK(argc == 3);
    size_t count = atol(argv[1]), size = atol(argv[2]);
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i++) CHECK((blocks[i] = malloc(size)));
    for (size_t i = 0; i < count; i += 2) free(blocks[i]);
    CHECK_AT_MOST(mappings(), 4000);
    /* Blocks that the program has not touched are not resident. */
    CHECK_AT_MOST(resident(), 100 * MIB);
    /* Nor does moving blocks by mremap go on for ever. */
    for (size_t i = 1; size < MIB && i < 6000; i += 2) CHECK((blocks[i] = realloc(blocks[i], 2 * size + 8192)));
    malloc_trim(0);
    CHECK_AT_MOST(mappings(), 4000);
}
