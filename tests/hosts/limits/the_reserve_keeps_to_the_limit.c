/* Under a limit of 32 MiB, a thread asks for blocks of the given size while a fork stands still, so
 * that the reserve serves it. Afterwards the heap can have that memory. */
#include "check.h"

static pthread_barrier_t step;
static size_t size;

static void stand_still(void) {
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
}

/* Handlers that are registered earlier run later, and so this one after the library's. */
static void register_handler(void) { pthread_atfork(stand_still, NULL, NULL); }
__attribute__((section(".preinit_array"), used)) static void (*early)(void) = register_handler;

static size_t fill_and_free(void) {
    void **list = NULL, **block;
    size_t granted = 0;
    while (granted <= 40 * MIB && (block = malloc(size))) *block = list, list = block, granted += size;
    void *growing = malloc(100000);
    CHECK(!realloc(growing, 40 * MIB));
    free(growing);
    while ((block = list)) list = *block, free(block);
    return granted;
}

static void *fill(void *unused) {
    pthread_barrier_wait(&step);
    size_t granted = fill_and_free();
    CHECK_AT_MOST(granted, 32 * MIB);
    CHECK_AT_MOST(20 * MIB, granted);
    pthread_barrier_wait(&step);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && !pthread_barrier_init(&step, NULL, 2));
    size = atol(argv[1]);
    pthread_t thread = spawn(fill, NULL);
    pid_t child = fork();
    if (child == 0) _exit(0);
    expect_success(child);
    join(thread);
    CHECK_AT_MOST(26 * MIB, fill_and_free());
}
