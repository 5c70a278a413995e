#define NOT_SERVED
#include "check.h"

static void *(*its_malloc)(size_t);
static void (*its_free)(void *);
static pthread_barrier_t barrier;

/* Older than the library, and exits after its dlclose. */
static void *worker(void *unused) {
    pthread_barrier_wait(&barrier);
    for (size_t size = 16; size < 5000; size++) its_free(stamp(its_malloc(size), size));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && !pthread_barrier_init(&barrier, NULL, 2));
    pthread_t thread = spawn(worker, NULL);
    void *library = dlopen(argv[1], RTLD_NOW | RTLD_LOCAL);
    CHECK(library);
    its_malloc = dlsym(library, "malloc");
    its_free = dlsym(library, "free");
    int (*node_of)(const void *) = dlsym(library, "slm_node_of");
    void *block = its_malloc(100);
    CHECK(node_of(block) == 0 && node_of(stamped(100)) == -1);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    CHECK(!dlclose(library));
    pthread_barrier_wait(&barrier);
    join(thread);
    pid_t child = fork();
    its_free(block);
    if (child == 0) _exit(0);
    expect_success(child);
}
