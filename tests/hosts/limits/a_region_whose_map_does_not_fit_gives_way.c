/* A heap has filled its address space, and gets room for a region of the usual size and, by steps, for
 * what the map needs with that. It must use the room at each step. */
#include "check.h"

static void fill(size_t room) {
    struct rlimit limit = {address_space() + room, RLIM_INFINITY};
    CHECK(!setrlimit(RLIMIT_AS, &limit));
    while (malloc(256 * KIB)) {}
    CHECK_AT_MOST(limit.rlim_cur - address_space(), MIB);
}

int main(void) {
    fill(600 * MIB);
    for (size_t room = 128 * MIB; room <= 131 * MIB; room += 32 * KIB) {
        pid_t child = fork();
        if (child == 0) fill(room), _exit(0);
        expect_success(child);
    }
}
