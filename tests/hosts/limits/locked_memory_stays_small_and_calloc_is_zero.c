#include "check.h"

int main(void) {
    CHECK(!mlockall(MCL_CURRENT | MCL_FUTURE));
    churn(1, 100);
    CHECK_AT_MOST(proc_bytes("/proc/self/status", "VmLck:"), 8 * MIB);
    const size_t sizes[] = {100, 5000, 100000, MIB, 3 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        void *before = malloc(sizes[i]), *block = stamped(sizes[i]), *after = malloc(sizes[i]);
        errno = EDOM;
        free(block);
        CHECK(errno == EDOM);
        malloc_trim(0);
        block = calloc(1, sizes[i]);
        CHECK(block && all_bytes(block, sizes[i], 0));
        free(block);
        free(before);
        free(after);
    }
}
