/* Arrays of one size, from each kind of call, are spread over the 64 sets of a data cache, and
 * many arrays of whole pages pay little for that. */
#include "check.h"

enum { ARRAYS = 64, SETS = 64, LINE = 64 };

static void *by_malloc(size_t size) { return malloc(size); }
static void *by_calloc(size_t size) { return calloc(size, 1); }
static void *by_memalign(size_t size) { return memalign(LINE, size); }
static void *by_realloc(size_t size) { return realloc(malloc(100), size); }

/* Each array comes with `others` of another size, as in a structure of several. */
static void check_spread(void *(*get)(size_t), size_t size, size_t others) {
    void *arrays[ARRAYS], *rest[ARRAYS * 3];
    size_t in_set[SETS] = {0};
    for (size_t i = 0; i < ARRAYS; i++) {
        CHECK((arrays[i] = get(size)));
        CHECK(get != by_memalign || (uintptr_t)arrays[i] % LINE == 0);
        CHECK(get != by_calloc || all_bytes(arrays[i], size, 0));
        ((char *)arrays[i])[0] = ((char *)arrays[i])[size - 1] = 1;
        CHECK_AT_MOST(++in_set[(uintptr_t)arrays[i] / LINE % SETS], 8);
        for (size_t j = 0; j < others; j++) CHECK((rest[i * others + j] = malloc(34000)));
    }
    for (size_t i = 0; i < ARRAYS; i++) free(arrays[i]);
    for (size_t i = 0; i < ARRAYS * others; i++) free(rest[i]);
    malloc_trim(0);
}

static void check_cost(size_t size) {
    size_t count = 64 * MIB / size;
    void **blocks = pointer_array(count);
    long before = resident();
    for (size_t i = 0; i < count; i++) CHECK((blocks[i] = memset(malloc(size), 1, size)));
    CHECK_AT_MOST(resident() - before, 64 * MIB * 1.04);
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    malloc_trim(0);
}

int main(void) {
    void *(*const calls[])(size_t) = {by_malloc, by_calloc, by_memalign, by_realloc};
    const size_t sizes[] = {32 * KIB, 40000, 64 * KIB, 128 * KIB - 16, 250000, MIB, 4 * MIB};
    for (size_t size = 0; size < COUNT(sizes); size++)
        for (size_t call = 0; call < COUNT(calls); call++) check_spread(calls[call], sizes[size], call);
    for (size_t size = 16 * KIB; size <= MIB; size *= 2) check_cost(size);

    /* The magazines now hold coloured blocks, which must not serve these. */
    for (size_t i = 0; i < 1000; i++) {
        free(HIDDEN(malloc(64 * KIB)));
        void *page = i % 2 ? valloc(64 * KIB) : aligned_alloc(4096, 64 * KIB);
        CHECK(page && (uintptr_t)HIDDEN(page) % 4096 == 0);
        if (i % 3) free(page);
    }
}
