/* SIZE: job after job fills 200 MiB with blocks and frees them, but for the lowest, which outlives the next job.
 * A heap that went on below that block would walk through the address space, and leave its map behind. */
#include "statistics.h"

static void *job(void **blocks, size_t count, size_t size) {
    size_t lowest = 0;
    for (size_t i = 0; i < count; i++) {
        CHECK((blocks[i] = malloc(size)));
        if ((uintptr_t)blocks[i] < (uintptr_t)blocks[lowest]) lowest = i;
    }
    for (size_t i = 0; i < count; i++)
        if (i != lowest) free(blocks[i]);
    return blocks[lowest];
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    size_t size = atol(argv[1]), count = 200 * MIB / size, early = 0;
    void **blocks = pointer_array(count), *survivor = NULL;
    for (int round = 0; round < 30; round++) {
        void *next = job(blocks, count, size);
        free(survivor);
        survivor = next;
        malloc_trim(0);
        if (round == 5) early = statistic("metadata");
    }
    CHECK_AT_MOST(statistic("metadata"), early + 2 * MIB);
}
