#include "check.h"

static void *allocate_briefly(void *size) {
    for (int i = 0; i < 1000; i++) free(stamped((size_t)size));
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size_t spike = 200 * MIB, size = atol(argv[1]), count = spike / size;
    void **blocks = pointer_array(count);
    if (!strcmp(argv[2], "threaded")) join(spawn(allocate_briefly, (void *)size));
    long before = resident();
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    CHECK_AT_MOST(spike * 0.99, resident() - before);
    if (!strcmp(argv[2], "shuffled") || !strcmp(argv[2], "threaded")) shuffle(blocks, count, 1);
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    CHECK_AT_MOST(resident() - before, spike / 6);
}
