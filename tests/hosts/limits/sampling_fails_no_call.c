/* WHERE CALL: a sampled block wants a page of its own. The process's limit or a heap's is reached, and blocks
 * all over it are freed. That leaves room for blocks but for no page, and then sampling begins. */
// flags: -ljemalloc
#include "arenas.h"
#include <slubmalloc.h>

enum { SIZE = 500, REPLACED = 1000 };
static slm_heap *heap;

static void *allocate(size_t size) { return heap ? slm_heap_malloc(heap, size) : malloc(size); }

int main(int argc, char **argv) {
    static void *own[REPLACED];
    void **blocks = pointer_array(MIB);
    bool on = true;
    size_t count = 0;
    CHECK(argc == 3);
    int is_in_heap = !strcmp(argv[1], "heap"), grows = !strcmp(argv[2], "realloc");
    CHECK(!is_in_heap || (heap = slm_heap_create("bounded", 4 * MIB)));
    for (size_t i = 0; i < REPLACED; i++) own[i] = stamp(allocate(16), 16);
    while ((blocks[count] = allocate(SIZE))) stamp(blocks[count++], SIZE);
    CHECK(errno == ENOMEM && count > 4 * REPLACED);
    /* A heap's limit counts bytes, so there only one block is free at a time. */
    for (size_t i = 0; i < 2 * REPLACED && !is_in_heap; i++) verify_and_free(blocks[2 * i + 1]);
    CHECK(!control("prof.active", 0, NULL, &on, sizeof on));
    for (size_t i = 0; i < REPLACED; i++) {
        if (is_in_heap) verify_and_free(blocks[i]);
        own[i] = stamp(grows ? realloc(own[i], SIZE) : allocate(SIZE), SIZE);
    }
    for (size_t i = 0; i < REPLACED; i++) verify(own[i]);
}
