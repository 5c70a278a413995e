/* Medium blocks that no cache has room for, freed in the order of their allocation or the reverse. */
#include "statistics.h"

enum { BLOCKS = 40000 };

int main(int argc, char **argv) {
    CHECK(argc == 2);
    int backwards = !strcmp(argv[1], "backwards");
    void **blocks = pointer_array(BLOCKS);
    uint64_t state = 1;
    /* A lone thread takes no locks. */
    join(spawn(churn_thread, NULL));
    size_t locks = statistic("locks");
    for (size_t i = 0; i < BLOCKS; i++) {
        size_t size = 1100 + next_random(&state) % 6000;
        CHECK((blocks[i] = calloc(1, size)) && all_bytes(blocks[i], size, 0));
        stamp(blocks[i], size);
    }
    CHECK_AT_MOST(statistic("locks") - locks, BLOCKS / 2);
    for (size_t i = 0; i < BLOCKS; i++) {
        /* By the last quarter, the magazines have filled up and then lost their room. */
        if (i == BLOCKS / 4 * 3) locks = statistic("locks");
        verify_and_free(blocks[backwards ? BLOCKS - 1 - i : i]);
    }
    CHECK_AT_MOST(statistic("locks") - locks, BLOCKS / 4 / 4);
    /* What the thread holds of the spans goes back too. */
    malloc_trim(0);
    CHECK_AT_MOST(statistic("span_bytes"), MIB);
}
