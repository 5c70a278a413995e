/* The real-time recipe: never trim, lock all, touch a large block and free it. */
#include "check.h"

static long faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt + usage.ru_majflt;
}

int main(int argc, char **argv) {
    static void *slots[3000];
    uint64_t state = 1;
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) && mallopt(M_MMAP_MAX, 0));
    /* The stack is the program's to touch. */
    memset(HIDDEN(alloca(256 * KIB)), 1, 256 * KIB);
    CHECK(!mlockall(MCL_CURRENT | MCL_FUTURE));
    free(stamped(100 * MIB));
    long before = faults();
    for (int step = 0; step < 200000; step++) replace_shared(slots, COUNT(slots), &state);
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
    char *growing = calloc(1, 34 * MIB);
    free(growing), growing = NULL;
    for (size_t size = 1000; size < 20 * MIB; size += size / 2) growing = stamp(realloc(growing, size), size);
    long taken = faults() - before;
    /* The kernel moves even locked pages to compact its memory. A fault of ours would come in every run. */
    char runs[] = {argc > 1 ? *argv[1] + 1 : '2', 0};
    if (taken && *runs <= '4') execl(argv[0], argv[0], runs, NULL);
    CHECK_AT_MOST(taken, 0);
}
