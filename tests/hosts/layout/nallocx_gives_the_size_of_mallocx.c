/* Whatever the magazines hold, mallocx gives the size that nallocx has promised, and malloc no less. */
#include "check.h"

enum { ZERO = 0x40 };
void *mallocx(size_t size, int flags) __attribute__((weak));
size_t nallocx(size_t size, int flags) __attribute__((weak));
size_t sallocx(void *block, int flags) __attribute__((weak));

static void *mix(void *unused) {
    static void *slots[200];
    uint64_t state = 1;
    CHECK(mallocx && nallocx && sallocx);
    for (int step = 0; step < 40000; step++) {
        void **slot = &slots[next_random(&state) % COUNT(slots)];
        size_t size = 1 + next_random(&state) % ((size_t)64 << next_random(&state) % 13);
        int flags = (step % 5 ? 0 : next_random(&state) % 14) | (step % 7 ? 0 : ZERO);
        free(*slot);
        if (step % 2) {
            CHECK((*slot = mallocx(size, flags)));
            CHECK(sallocx(*slot, 0) == nallocx(size, flags));
            CHECK(!(flags & ZERO) || all_bytes(*slot, sallocx(*slot, 0), 0));
        } else {
            CHECK((*slot = malloc(size)));
            CHECK_AT_MOST(nallocx(size, 0), malloc_usable_size(*slot));
        }
        ((char *)*slot)[0] = ((char *)*slot)[malloc_usable_size(*slot) - 1] = 1;
    }
    return unused;
}

int main(void) {
    /* A new thread's first blocks take another path. */
    mix(NULL), join(spawn(mix, NULL));
}
