/* With the magazines in full use: blocks are aligned, not much too large, and grow in few steps. */
#include "check.h"

static void *slots[300];
static uint64_t state = 1;

static void churn_aligned(size_t most_shift) {
    for (int i = 0; i < 20000; i++) {
        void **slot = &slots[next_random(&state) % COUNT(slots)];
        size_t size = 1100 + next_random(&state) % 30000, align = 16 << next_random(&state) % (most_shift + 1);
        verify_and_free(*slot);
        *slot = stamp(memalign(align, size), size);
        CHECK((uintptr_t)*slot % align == 0);
        if (size % 4096 != 0) CHECK_AT_MOST(malloc_usable_size(*slot), size + size / 4 + 32);
    }
}

static void grow_by_bytes(void) {
    char *block = NULL;
    size_t usable = 0, steps = 0;
    for (size_t size = 1; size <= 30000; size++) {
        CHECK((block = realloc(block, size)));
        block[size - 1] = 1;
        /* Among threads, the first blocks of a size are whole cache lines. */
        if (usable != 64) CHECK_AT_MOST(usable, malloc_usable_size(block));
        steps += malloc_usable_size(block) != usable;
        usable = malloc_usable_size(block);
    }
    CHECK(all_bytes(block, 30000, 1));
    CHECK_AT_MOST(steps, 60);
    free(block);
}

/* Through every tier, with each one's neighbours in its way, and then back to a tenth. */
static void append_in_turn(void) {
    enum { STRINGS = 20, LONGEST = 200000 };
    char *strings[STRINGS] = {0};
    size_t length = 0, moves = 0;
    for (size_t more; length < LONGEST; length += more) {
        more = 1 + next_random(&state) % 100;
        for (int i = 0; i < STRINGS; i++) {
            uintptr_t old = (uintptr_t)strings[i];
            CHECK((strings[i] = realloc(strings[i], length + more)));
            memset(strings[i] + length, i, more);
            moves += (uintptr_t)strings[i] != old;
            CHECK_AT_MOST(length + more, malloc_usable_size(strings[i]));
            CHECK_AT_MOST(malloc_usable_size(strings[i]), (length + more) * 1.6 + 64);
        }
    }
    CHECK_AT_MOST(moves, 45 * STRINGS);
    for (int i = 0; i < STRINGS; i++) {
        for (size_t size = length; size >= length / 10; size /= 2) {
            CHECK((strings[i] = realloc(strings[i], size)) && all_bytes(strings[i], size, i));
            CHECK_AT_MOST(malloc_usable_size(strings[i]), size * 1.6);
        }
        free(strings[i]);
    }
}

int main(void) {
    append_in_turn();
    for (size_t shift = 0; shift <= 7; shift++) {
        churn_aligned(shift);
        grow_by_bytes();
    }
}
