#include "check.h"

/* Without the code that has been read in. */
static long peak_of_own(void) { return peak_resident() - proc_bytes("/proc/self/status", "RssFile:"); }

int main(void) {
    void **blocks = pointer_array(MIB);
    long before = peak_of_own(), anonymous = resident();
    const size_t sizes[] = {500, 3000, MIB, 60 * MIB, 200};
    for (size_t s = 0; s < COUNT(sizes); s++) {
        size_t count = 0;
        while ((blocks[count] = malloc(sizes[s]))) stamp(blocks[count++], sizes[s]);
        CHECK(errno == ENOMEM && count * sizes[s] <= 64 * MIB);
        /* What was cached of the last size has been given back. */
        CHECK_AT_MOST(55 * MIB, count * sizes[s]);
        CHECK(!realloc(HIDDEN(blocks[0]), 70 * MIB) && errno == ENOMEM);
        while (count > 0) verify_and_free(blocks[--count]);
    }
    /* The limit leaves out metadata, which is what a trim leaves. With threads there is more of it. */
    malloc_trim(0);
    long metadata = resident() - anonymous;
    CHECK_AT_MOST(metadata, 64 * MIB / 25);
    CHECK_AT_MOST(peak_of_own() - before, 64 * MIB + metadata + MIB / 2);
}
