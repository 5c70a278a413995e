/* HOW: job after job grows 48 buffers by realloc and frees them, and then calls malloc_trim or goes
 * on. The last job leaves the process as the first ones did. */
#include "check.h"

static void job(uint64_t *state, int trims) {
    char *buffers[48] = {0};
    for (size_t mean = 500000; mean < 7 * MIB; mean += mean / 4)
        for (size_t i = 0; i < COUNT(buffers); i++) {
            size_t size = mean / 2 + next_random(state) % mean;
            CHECK((buffers[i] = realloc(buffers[i], size)));
            buffers[i][size - 1] = 1;
        }
    for (size_t i = 0; i < COUNT(buffers); i++) free(buffers[i]);
    if (trims) malloc_trim(0);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    uint64_t state = 1;
    int trims = !strcmp(argv[1], "trim");
    for (int early = 0; early < (trims ? 1 : 4); early++) job(&state, trims);
    long first_mappings = mappings(), first_space = address_space();
    for (int later = 0; later < 60; later++) job(&state, trims);
    CHECK_AT_MOST(mappings(), trims ? first_mappings + 20 : 2 * first_mappings + 100);
    CHECK_AT_MOST(address_space(), trims ? first_space + 16 * MIB : 2 * first_space + 256 * MIB);
}
