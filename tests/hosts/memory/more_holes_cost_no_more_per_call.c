/* Counts instructions, which unlike time is the same on every run. */
// flags: -rdynamic
#include "clock.h"

static long steps;
static void count_step(int number) { steps += number == SIGTRAP; }

/* In a child, so that each count starts from the same heap. */
static long cost(size_t blocks, size_t hole, size_t wanted) {
    long *result = mmap(NULL, sizeof *result, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t child = fork();
    if (child == 0) {
        void **all = pointer_array(blocks), *extra[40];
        for (size_t i = 0; i < blocks; i++) all[i] = malloc(hole);
        for (size_t i = 0; i < blocks; i += 2) free(all[i]);
        /* The lesser of two counts, since either may take in a piece of periodic work. */
        for (int round = 0; round < 2; round++, steps = 0) {
            /* Empties the per-thread caches, which would hide the lists from one count only. */
            malloc_trim(0);
            single_step(1);
            for (size_t i = 0; i < COUNT(extra); i++) extra[i] = malloc(i % 2 ? wanted : hole);
            for (size_t i = 0; i < COUNT(extra); i++) free(extra[i]);
            single_step(0);
            *result = round && *result < steps ? *result : steps;
        }
        _exit(0);
    }
    expect_success(child);
    return *result;
}

int main(int argc, char **argv) {
    CHECK(argc == 4);
    size_t blocks = atol(argv[1]), hole = atol(argv[2]), wanted = atol(argv[3]);
    signal(SIGTRAP, count_step);
    long few = cost(blocks, hole, wanted), many = cost(10 * blocks, hole, wanted);
    CHECK(few > 1500);
    /* genalloc searches one chunk or a few, by how full its last one happens to be. So the small heap gets
     * several ends, each with fewer holes. */
    for (int end = 1; end <= 8 && many > few * 1.3 + 2000; end++) few = cost(blocks - end * (blocks / 600), hole, wanted);
    CHECK_AT_MOST(many, few * 1.3 + 2000);
}
