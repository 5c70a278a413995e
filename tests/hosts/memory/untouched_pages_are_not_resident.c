/* Each case starts after dense use of the heap, which must not be taken as a forecast. */
#include "huge.h"

static long before;

static void use_densely(size_t size) {
    size_t count = 64 * MIB / size;
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    malloc_trim(0);
    before = resident();
}

static void large_block(void) {
    use_densely(16 * MIB);
    char *block = calloc(1, 200 * MIB);
    CHECK(block);
    CHECK(setting_is("SLUBMALLOC_BACKEND", "slob") || !(has_flag(block + 100 * MIB, " hg") || has_flag(block + 100 * MIB, " nh")));
    CHECK_AT_MOST(resident() - before, 2 * MIB);
    free(block);
}

static void buffers(size_t size) {
    enum { BUFFERS = 2000 };
    static char *all[BUFFERS];
    use_densely(size);
    for (int i = 0; i < BUFFERS; i++) CHECK((all[i] = i % 2 ? malloc(size) : aligned_alloc(64, size))), all[i][0] = 1;
    /* A hardened block has a canary and a trailer, each of which may take a page. */
    CHECK_AT_MOST(resident() - before, BUFFERS * getpagesize() * (setting_is("SLUBMALLOC_BACKEND", "hardened") ? 7 : 3) / 2 + 3 * MIB);
    for (int i = 0; i < BUFFERS; i++) free(all[i]);
}

static void recycled_tables(size_t size) {
    enum { TABLES = 40 };
    char *all[TABLES] = {0};
    use_densely(size);
    for (int i = 0; i < 5 * TABLES; i++) {
        free(all[i % TABLES]);
        CHECK((all[i % TABLES] = calloc(1, size)) && all[i % TABLES][size / 3]++ == 0);
    }
    CHECK_AT_MOST(resident() - before, TABLES * size / 8);
    for (int i = 0; i < TABLES; i++) free(all[i]);
}

static void shrunk_buffers(size_t size, size_t kept) {
    size_t count = 100 * MIB / size;
    void **all = pointer_array(count);
    use_densely(size);
    for (size_t i = 0; i < count; i++) all[i] = stamp(realloc(stamped(size), kept), kept);
    malloc_trim(0);
    CHECK_AT_MOST(resident() - before, count * kept * 1.15 + 2 * MIB);
    for (size_t i = 0; i < count; i++) verify_and_free(all[i]);
}

int main(void) {
    /* A system that gives every mapping huge pages would do so under any allocator. */
    CHECK(!prctl(PR_SET_THP_DISABLE, proc_has("/sys/kernel/mm/transparent_hugepage/enabled", "[always]"), 0, 0, 0));
    large_block();
    buffers(20000), buffers(65536);
    recycled_tables(300000), recycled_tables(MIB), recycled_tables(3 * MIB);
    shrunk_buffers(200000, 140000), shrunk_buffers(4 * MIB, 3 * MIB), shrunk_buffers(MIB, 40000);
}
