/* SIZE WHO: of 64 MiB in blocks of SIZE, about one in each 100 KiB survives. WHO frees the others:
 * the main thread, or one that then sleeps. Light traffic returns the pages without a survivor. */
// flags: -rdynamic
#include "clock.h"

static size_t count, size, survivors;
static void **blocks;
static pthread_barrier_t done;

static void expire(void) {
    shuffle(blocks, count, 1);
    for (size_t i = survivors; i < count; i++) free(blocks[i]);
}

static void *expire_and_sleep(void *unused) {
    expire();
    pthread_barrier_wait(&done);
    pause();
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && !pthread_barrier_init(&done, NULL, 2));
    size = atol(argv[1]);
    size_t taken = setting_is("SLUBMALLOC_BACKEND", "page") && size < 4096 ? 4096 : size;
    count = 64 * MIB / taken, survivors = 64 * MIB / (100 * KIB + 4 * size), blocks = pointer_array(count);
    long before = resident();
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    if (strcmp(argv[2], "main")) spawn(expire_and_sleep, NULL), pthread_barrier_wait(&done);
    else expire();
    light_traffic(100);
    /* A survivor keeps its own pages, and perhaps one with the records of its run. */
    CHECK_AT_MOST(resident() - before, survivors * (size + 2 * getpagesize()) + 2 * MIB);
    for (size_t i = survivors; i < count; i++) blocks[i] = calloc(1, size), CHECK(all_bytes(blocks[i], size, 0)), stamp(blocks[i], size);
    for (size_t i = 0; i < count; i++) verify_and_free(blocks[i]);
}
