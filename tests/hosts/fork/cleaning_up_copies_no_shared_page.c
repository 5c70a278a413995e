/* HOW SIZE: a server frees most of its blocks of SIZE to five times that, and forks. HOW says how it has freed: "in-order",
 * "shuffled", or shuffled and in another thread, "elsewhere". Light traffic in the worker copies little. */
// flags: -rdynamic
#include "clock.h"

static size_t count;
static void **blocks;

static void *expire(void *unused) {
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size_t size = atol(argv[2]), all = setting_is("SLUBMALLOC_BACKEND", "page") ? 16000 : 20000000 / size;
    uint64_t state = 1;
    blocks = pointer_array(all);
    for (size_t i = 0; i < all; i++) {
        void *block = stamped(size + i % 5 * size);
        if (next_random(&state) % (i / 400 % 2 ? 3 : 50)) blocks[count++] = block;
    }
    if (strcmp(argv[1], "in-order")) shuffle(blocks, count, 1);
    if (strcmp(argv[1], "elsewhere")) expire(NULL);
    else join(spawn(expire, NULL));
    long shared = resident();
    pid_t child = fork();
    if (child == 0) {
        light_traffic(10);
        CHECK_AT_MOST(proc_bytes("/proc/self/smaps_rollup", "Private_Dirty:"), shared / 20);
        _exit(0);
    }
    expect_success(child);
}
