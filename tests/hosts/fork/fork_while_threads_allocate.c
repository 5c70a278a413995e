/* With handlers that allocate, registered both before and after the allocator's, and while a
 * thread that allocates holds a stdio lock that fork waits for. */
#include "check.h"
#include <spawn.h>

static void *slots[512];
static int stop;

static void allocate(void) { churn(3, 20); }
static void register_handlers(void) { CHECK(!pthread_atfork(allocate, allocate, allocate)); }
__attribute__((section(".preinit_array"), used)) static void (*early)(void) = register_handlers;

static int running(void) { return !__atomic_load_n(&stop, __ATOMIC_RELAXED); }

static void *worker(void *seed) {
    uint64_t state = (uintptr_t)seed;
    while (running()) replace_shared(slots, COUNT(slots), &state);
    return NULL;
}

static void *stream_user(void *stream) {
    for (; running(); usleep(100)) {
        flockfile(stream);
        churn(4, 50);
        funlockfile(stream);
    }
    return NULL;
}

/* Holds the list of streams, which fork takes after the handlers, while it waits for the above. */
static void *flusher(void *unused) {
    for (; running(); usleep(100)) fflush(NULL);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    register_handlers();
    pthread_t threads[] = {spawn(worker, (void *)1), spawn(worker, (void *)2),
                           spawn(stream_user, fopen("/dev/null", "w")), spawn(flusher, NULL)};
    int bare = !strcmp(argv[1], "_Fork");
    for (int i = 0; i < 40; i++) {
        pid_t child = bare ? _Fork() : fork();
        if (child == 0) {
            for (size_t j = 0; j < COUNT(slots); j++) verify_and_free(slots[j]);
            churn(i, 300);
            if (!bare && !strcmp(argv[1], "threads")) join(spawn(churn_thread, NULL));
            malloc_trim(0);
            pid_t grandchild = bare ? _Fork() : fork();
            churn(i, 50);
            if (grandchild) expect_success(grandchild);
            _exit(0);
        }
        expect_success(child);
        if (i % 10) continue;
        CHECK(!posix_spawn(&child, "/bin/true", NULL, NULL, argv, (char *[]){NULL}));
        expect_success(child);
        if ((child = vfork()) == 0) _exit(0);
        expect_success(child);
    }
    __atomic_store_n(&stop, 1, __ATOMIC_RELAXED);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}
