/* A program fills and frees large blocks, and then needs more of them: to fill, or to leave nearly untouched. */
#include "huge.h"

enum { SIZE = 9000000 };

static void teach(void) {
    malloc_trim(0);
    for (int i = 0; i < 2; i++) free(memset(calloc(1, SIZE), 1, SIZE));
    stamped(SIZE);
}

int main(void) {
    if (!kernel_has_huge_pages()) return puts("skipped: no huge pages") < 0;
    stamped(20 * MIB);
    teach();
    long before = in_huge_pages();
    char *filled = stamped(SIZE);
    CHECK_AT_MOST(6 * MIB, in_huge_pages() - before);
    CHECK(has_flag(filled + SIZE / 2, " hg"));
    verify_and_free(filled);
    /* Otherwise the kernel would fill in again what is purged there. */
    CHECK(!has_flag(filled + SIZE / 2, " hg"));

    teach();
    before = resident();
    for (int i = 0; i < 100; i++) ((char *)calloc(1, SIZE))[SIZE / 2] = 1;
    CHECK_AT_MOST(resident() - before, 20 * MIB);
}
