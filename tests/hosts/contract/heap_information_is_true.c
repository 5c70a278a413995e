#include "check.h"
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

int main(void) {
    const size_t sizes[] = {256, 5000, 100000};
    void *blocks[500];
    for (size_t s = 0; s < COUNT(sizes); s++) {
        size_t before = mallinfo2().uordblks, usable = 0;
        for (size_t i = 0; i < COUNT(blocks); i++) usable += malloc_usable_size(blocks[i] = stamped(sizes[s]));
        struct mallinfo2 info = mallinfo2();
        CHECK_AT_MOST(usable, info.uordblks - before);
        CHECK_AT_MOST(info.uordblks - before, usable + 4 * COUNT(blocks));
        CHECK(info.arena == info.uordblks + info.fordblks && (size_t)mallinfo().uordblks == info.uordblks);
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
        CHECK(mallinfo2().uordblks == before);
    }
    CHECK(mallinfo2().keepcost > MIB && mallopt(M_TRIM_THRESHOLD, 0) == 1 && mallopt(M_ARENA_MAX, 1) == 1);
    malloc_trim(0);
    free(stamped(4 * MIB));
    CHECK(mallinfo2().keepcost == 0);

    char *xml, report[64] = {0};
    size_t len;
    FILE *stream = open_memstream(&xml, &len);
    CHECK(malloc_info(1, stream) == -1 && errno == EINVAL && malloc_info(0, stream) == 0 && !fclose(stream));
    CHECK(strstr(xml, "<malloc version=\"1\">") == xml && strstr(xml, "<system type=\"current\" size=\""));
    int ends[2];
    CHECK(!pipe(ends) && dup2(ends[1], 2) == 2);
    malloc_stats();
    CHECK(read(ends[0], report, sizeof report - 1) > 0 && strstr(report, "slubmalloc: statistics"));
}
