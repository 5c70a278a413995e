/* HOW: blocks that are aligned, shrunk to fit, or replaced for a long time cost little more memory
 * than the program has asked for. */
#include "check.h"

static uint64_t state = 1;

static size_t between(size_t low, size_t high) { return low + next_random(&state) % (high - low); }

static void aligned(void) {
    const size_t kinds[][2] = {{32, 1030}, {64, 600}, {64, 1100}, {256, 1280}, {512, 512}, {512, 1100}, {1024, 1024},
                               {1024, 3000}, {2048, 600}, {2048, 2048}, {2048, 2100}, {4096, 4096}};
    for (size_t kind = 0; kind < COUNT(kinds); kind++) {
        size_t align = kinds[kind][0], size = kinds[kind][1], rounded = (size + align - 1) / align * align;
        long before = resident();
        for (size_t live = 0; live < 40 * MIB; live += rounded) CHECK(memset(memalign(align, size), 1, size));
        CHECK_AT_MOST(resident() - before, 40 * MIB * 1.15);
    }
}

/* Each block grows to its first size above `least` by `eighths` of itself and `bytes` at a step. */
static void shrunk_from(size_t least, size_t eighths, size_t bytes) {
    long before = resident(), live = 0;
    while (live < 40 * (long)MIB) {
        char *block = NULL;
        size_t size = 0, wanted = between(least, 2 * least);
        while (size < wanted) {
            size_t next = size + size * eighths / 8 + bytes;
            CHECK((block = realloc(block, next)));
            memset(block + size, 1, next - size);
            size = next;
        }
        CHECK((block = realloc(block, wanted)) && all_bytes(block, wanted, 1));
        live += wanted;
    }
    CHECK_AT_MOST(resident() - before, live * 1.12);
}

static void shrunk(void) {
    for (size_t least = 512; least <= MIB; least *= 5) {
        shrunk_from(least, 8, 64);
        shrunk_from(least, 4, 64);
        shrunk_from(least, 0, least / 8);
    }
}

static void *nothing(void *unused) { return unused; }

static void replaced(size_t least) {
    size_t count = 100 * MIB / least, live = 0, *sizes = (size_t *)pointer_array(count);
    void **blocks = pointer_array(count);
    join(spawn(nothing, NULL));
    long before = resident() + count * (sizeof *sizes + sizeof *blocks);
    for (size_t step = 0; step < 30 * count; step++) {
        size_t i = step < count ? step : between(0, count);
        free(blocks[i]), live -= sizes[i];
        live += sizes[i] = between(least + 1, 2 * least);
        CHECK((blocks[i] = malloc(sizes[i])));
        for (size_t at = 0; at < sizes[i]; at += 4096) ((char *)blocks[i])[at] = 1;
    }
    /* Fewer and longer blocks leave more in the magazines and at the ends of spans. */
    CHECK_AT_MOST(resident() - before, live * (least < 4096 ? 1.12 : 1.15));
}

int main(int argc, char **argv) {
    CHECK(argc >= 2);
    if (!strcmp(argv[1], "aligned")) aligned();
    else if (!strcmp(argv[1], "shrunk")) shrunk();
    else replaced(atol(argv[2]));
}
