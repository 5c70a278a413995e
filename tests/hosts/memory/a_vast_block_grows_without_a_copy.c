/* A copy would read every page of the block, and so fault each in. */
#include "check.h"

int main(void) {
    size_t size = 17 * KIB * MIB;
    struct rusage before, after;
    char *block = malloc(size);
    if (!block || munmap(mmap(NULL, size + 2048 * MIB, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), size + 2048 * MIB))
        return puts("skipped: the machine does not promise this much") < 0;
    /* So that a fault in the library cannot take the machine's memory. */
    alarm(2);
    block[0] = 1, block[size - 1] = 2;
    getrusage(RUSAGE_SELF, &before);
    CHECK((block = realloc(block, size + 1024 * MIB)) && block[0] == 1 && block[size - 1] == 2);
    getrusage(RUSAGE_SELF, &after);
    CHECK_AT_MOST(after.ru_minflt - before.ru_minflt, 10000);
}
