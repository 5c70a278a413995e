/* Loads 200 MB in one function, frees it, and ends with a little that another has allocated. */
#include "check.h"

__attribute__((noinline)) static void load(void **blocks, size_t count) {
    for (size_t i = 0; i < count; i++) blocks[i] = memset(malloc(4000), 1, 4000);
}

/* Each depth of recursion is another stack. */
__attribute__((noinline)) static size_t leak(int depth) { return depth ? hidden(leak(depth - 1)) : (size_t)malloc(100); }

int main(int argc, char **argv) {
    size_t count = argc > 1 ? atol(argv[1]) : 50000;
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i += 1000) {
        if (!(blocks[i] = malloc(4 * MIB))) break;
        free(blocks[i]);
        load(blocks + i, 1000);
    }
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    for (int depth = 0; depth < 25; depth++) leak(depth);
}
