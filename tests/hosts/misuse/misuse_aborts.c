#include "check.h"

static void *free_twice(void *block) {
    free(HIDDEN(block));
    free(block);
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 4);
    size_t size = atol(argv[2]), others = atol(argv[3]);
    /* Once there has been a second thread, the others make room in the depots. */
    if (!strcmp(argv[1], "twice-in-passing")) join(spawn(churn_thread, NULL));
    /* With many others, the block is in a full slab and the thread's caches are warm. */
    for (size_t i = 0; i < others; i++) free(malloc(size)), stamped(size);
    char *block = stamped(size);
    for (size_t i = 0; i < others; i++) stamped(size);
    if (!strcmp(argv[1], "twice")) free_twice(block);
    if (!strcmp(argv[1], "twice-elsewhere") || !strcmp(argv[1], "twice-in-passing")) join(spawn(free_twice, block));
    if (!strcmp(argv[1], "unaligned")) free(HIDDEN(block + 1));
    if (!strcmp(argv[1], "interior")) free(HIDDEN(block + size / 32 * 16));
    if (!strcmp(argv[1], "realloc-interior")) return !realloc(HIDDEN(block + 16), 1);
}
