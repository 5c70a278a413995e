/* Whatever serves a block, it counts as live, resident and mapped. Beside many threads, the totals are summed
 * another way. */
#include "statistics.h"

static pthread_barrier_t step;

static void *sleeper(void *unused) {
    free(stamped(16));
    pthread_barrier_wait(&step), pthread_barrier_wait(&step);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    int others = atoi(argv[1]);
    pthread_t threads[others + 1];
    CHECK(!pthread_barrier_init(&step, NULL, others + 1));
    for (int i = 0; i < others; i++) threads[i] = spawn(sleeper, NULL);
    pthread_barrier_wait(&step);

    void *blocks[150];
    for (size_t size = 4000; size < 100 * KIB; size *= 4) {
        malloc_trim(0);
        size_t before = mallinfo2().uordblks, asked = size * COUNT(blocks);
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(size);
        CHECK_AT_MOST(before + asked, mallinfo2().uordblks);
        CHECK_AT_MOST(asked, statistic("allocated"));
        CHECK_AT_MOST(statistic("allocated"), statistic("resident"));
        CHECK_AT_MOST(statistic("resident"), statistic("mapped"));
        for (size_t i = 0; i < COUNT(blocks); i++) verify_and_free(blocks[i]);
        malloc_trim(0);
        CHECK_AT_MOST(mallinfo2().uordblks, before);
    }
    pthread_barrier_wait(&step);
    for (int i = 0; i < others; i++) join(threads[i]);
}
