/* The builder frees a few blocks all over its data before it sleeps. With "main" it is the only
 * thread until then. */
#include "check.h"

static const size_t live = 96 * MIB;
static size_t size, count;
static void **blocks;
static pthread_barrier_t built;

static void build(void) {
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i += 50) free(blocks[i]), blocks[i] = NULL;
}

static void *build_and_sleep(void *unused) {
    build();
    pthread_barrier_wait(&built);
    pause();
    return unused;
}

static void *rebuild(void *unused) {
    shuffle(blocks, count, 1);
    for (size_t i = 0; i < count; i++) verify_and_free(blocks[i]), blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++) verify_and_free(blocks[i]);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && !pthread_barrier_init(&built, NULL, 2));
    size = atol(argv[2]);
    blocks = pointer_array(count = live / size);
    long before = peak_resident();
    if (!strcmp(argv[1], "main")) {
        build();
        join(spawn(rebuild, NULL));
    } else {
        spawn(build_and_sleep, NULL);
        pthread_barrier_wait(&built);
        rebuild(NULL);
    }
    CHECK_AT_MOST(peak_resident() - before, live * 1.25);
}
