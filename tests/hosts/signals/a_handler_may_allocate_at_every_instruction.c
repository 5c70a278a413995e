/* "every": the handler works after each instruction, so every exchange fails.
 * "once": it works after the nth only, for each n, and so hard that it fills, gives away and
 * releases the slab that the interrupted call is using.
 * "unmapped": likewise, and then a failing call has all free address space unmapped. */
#include "check.h"

static void *slots[64];
static uint64_t handler_state = 1;
static volatile long steps, chosen;
static volatile size_t size_in_use;

static void every(int number) {
    (void)number;
    steps++;
    void *same_class = stamped(size_in_use < 2000 ? size_in_use : 16);
    if (steps % 4 == 0) replace_shared(slots, COUNT(slots), &handler_state);
    verify_and_free(same_class);
}

static void once(int number) {
    (void)number;
    if (++steps != chosen) return;
    static void *blocks[300], *kept;
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(size_in_use);
    verify_and_free(kept);
    kept = blocks[chosen % COUNT(blocks)];
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (blocks[i] != kept) verify_and_free(blocks[i]);
    if (chosen % 3 == 0) malloc_trim(0);
    replace_shared(slots, COUNT(slots), &handler_state);
}

static void unmapped(int number) {
    (void)number;
    if (++steps != chosen) return;
    static void *blocks[300];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(size_in_use);
    for (size_t i = 0; i < COUNT(blocks); i++) verify_and_free(blocks[i]);
    CHECK(!malloc(400 * MIB));
}

static void stepped_calls(size_t size, size_t count) {
    void *blocks[150];
    size_in_use = size;
    for (size_t i = 0; i < count; i++) {
        single_step(1);
        blocks[i] = i % 50 == 49 ? realloc(malloc(size / 2), size) : malloc(size);
        single_step(0);
        stamp(blocks[i], size);
    }
    for (size_t i = 0; i < count; i++) {
        verify(blocks[i]);
        single_step(1);
        free(blocks[i]);
        single_step(0);
    }
}

static void *first_call(void *unused) {
    stepped_calls(64, 2);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    const size_t sizes[] = {32, 1024, 3000, 20000, 8192, 600000};
    if (!strcmp(argv[1], "every")) {
        signal(SIGTRAP, every);
        for (size_t i = 0; i < COUNT(sizes); i++) stepped_calls(sizes[i], sizes[i] == 1024 ? 70 : 3);
        join(spawn(first_call, NULL));
        CHECK(steps > 5000);
    } else {
        struct rlimit limit = {address_space() + 200 * MIB, RLIM_INFINITY};
        CHECK(!setrlimit(RLIMIT_AS, &limit));
        signal(SIGTRAP, strcmp(argv[1], "once") ? unmapped : once);
        for (size_t i = 1; i < 3; i++)
            for (chosen = 1, steps = 1; steps >= chosen - 1 && chosen < 250; chosen++) {
                /* Enough calls for the thread to count as busy, and so to take its fast paths. */
                for (int call = 0; call < 1000; call++) free(malloc(sizes[i]));
                steps = 0;
                stepped_calls(sizes[i], 1);
            }
        CHECK(chosen > 40);
    }
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
    churn(1, 2000);
}
