/* A program that links mimalloc mixes its names with the standard ones, and has heaps of its own. */
// flags: -lmimalloc
#include "check.h"
#include <mimalloc.h>

static void names_agree(mi_heap_t *heap, size_t size) {
    verify_and_free(stamp(mi_malloc(size), size)), mi_free(stamped(size)), mi_cfree(stamped(size)), mi_cfree(&size);
    char *block = mi_heap_zalloc(heap, size);
    CHECK(mi_usable_size(block) == malloc_usable_size(block) && mi_usable_size(block) >= size && mi_good_size(size) >= size);
    CHECK(mi_heap_contains_block(heap, block) && mi_is_in_heap_region(block) && mi_expand(block, size) == block);
    block = mi_heap_rezalloc(heap, memset(block, 7, size), size / 2);
    block = mi_heap_recalloc(heap, block, 3, size);
    CHECK(all_bytes(block, size / 2, 7) && all_bytes(block + size / 2, 3 * size - size / 2, 0));
    CHECK(!mi_heap_mallocn(heap, size, hidden(SIZE_MAX / 4)) && !mi_reallocn(block, hidden(SIZE_MAX), 2));
    CHECK((block = mi_realloc(block, 0)) && !mi_reallocf(block, hidden(SIZE_MAX / 2)));
}

static void aligns(mi_heap_t *heap, size_t size, size_t align, size_t offset) {
    char *block = mi_heap_zalloc_aligned_at(heap, size, align, offset);
    CHECK(hidden((size_t)block + offset) % align == 0 && all_bytes(block, size, 0) && mi_heap_contains_block(heap, block));
    block = mi_heap_rezalloc_aligned_at(heap, memset(block, 7, size), 5 * size, align, offset);
    CHECK(hidden((size_t)block + offset) % align == 0 && all_bytes(block, size, 7) && all_bytes(block + size, 4 * size, 0));
    block = realloc(block, 7 * size);
    CHECK(all_bytes(block, size, 7) && !mi_malloc_aligned(size, 3 * align));
    free(block), free(mi_malloc_aligned_at(size, align, offset));
}

static bool add_size(const mi_heap_t *heap, const mi_heap_area_t *area, void *block, size_t size, void *sum) {
    CHECK(heap && area->block_size == size);
    if (block) CHECK(size >= verify(block)), *(size_t *)sum += verify(block);
    return true;
}

static void *free_all(void *blocks) {
    for (void **block = blocks; *block; block++) verify_and_free(*block);
    return NULL;
}

static void heaps_end(int keeps_blocks) {
    static void *blocks[5001];
    mi_heap_t *heap = mi_heap_new(), *usual = mi_heap_set_default(heap);
    size_t asked = 0, visited = 0;
    uint64_t state = 1;
    CHECK(usual == mi_heap_get_backing() && mi_heap_get_default() == heap);
    for (size_t i = 0; i + 1 < COUNT(blocks); i++) {
        size_t size = any_size(&state);
        blocks[i] = stamp(i % 2 ? malloc(size) : mi_malloc(size), size), asked += size;
        CHECK(mi_heap_contains_block(heap, blocks[i]) && !mi_heap_contains_block(usual, blocks[i]));
    }
    CHECK(mi_heap_visit_blocks(heap, true, add_size, &visited) && visited == asked);
    long full = resident();
    keeps_blocks ? mi_heap_delete(heap) : mi_heap_destroy(heap);
    CHECK(mi_heap_get_default() == usual);
    if (keeps_blocks) join(spawn(free_all, blocks));
    mi_collect(true);
    CHECK_AT_MOST(resident(), full - asked * 3 / 4);
}

static void append(const char *piece, void *text) { strncat(text, piece, 99 - strlen(text)); }

int main(void) {
    mi_heap_t *heaps[] = {mi_heap_get_default(), mi_heap_new()};
    for (size_t i = 0; i < COUNT(heaps); i++) {
        for (size_t size = 16; size < 2 * MIB; size += size + 3) {
            names_agree(heaps[i], size);
            for (size_t align = 8; align <= 8 * MIB; align *= 16) aligns(heaps[i], size, align, 0), aligns(heaps[i], size, align, 11);
        }
        char *copy = mi_heap_strndup(heaps[i], "some text", 4), *path = mi_heap_realpath(heaps[i], "/.", NULL);
        CHECK(!strcmp(copy, "some") && !strcmp(path, "/") && mi_heap_check_owned(heaps[i], path));
        free(copy), free(path), mi_heap_collect(heaps[i], false), mi_heap_collect(heaps[i], true);
    }
    heaps_end(0), heaps_end(1);
    char text[100] = "";
#ifdef __GLIBC__
    /* These are left to mimalloc, which is linked in. */
    mi_option_set(mi_option_verbose, 0);
    CHECK(mi_version() >= 200);
#endif
    mi_stats_reset(), mi_stats_print_out(append, text);
    CHECK(strstr(text, "slubmalloc"));
}
