#include "check.h"

static size_t fill(void **list, size_t size) {
    size_t bytes = 0;
    for (void **block; (errno = 0, block = malloc(size)); bytes += size) {
        *block = *list;
        *list = block;
    }
    CHECK(errno == ENOMEM);
    return bytes;
}

static void *empty(void *list) {
    for (void *next; list; list = next) {
        next = *(void **)list;
        free(list);
    }
    return NULL;
}

static pthread_barrier_t barrier;

/* Its first call is a free, when there is no memory for its caches. */
static void *late_thread(void *list) {
    pthread_barrier_wait(&barrier);
    return empty(*(void **)list);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    if (!strcmp(argv[1], "from-the-start")) {
        CHECK(!setrlimit(RLIMIT_AS, &(struct rlimit){80 * MIB, 80 * MIB}));
        execl("/proc/self/exe", argv[0], "already", NULL);
    }
    void *list = NULL;
    CHECK(!pthread_barrier_init(&barrier, NULL, 2));
    pthread_t thread = spawn(late_thread, &list);
    if (!strcmp(argv[1], "lowered")) {
        void **blocks = pointer_array(100000);
        for (int i = 0; i < 100000; i++) blocks[i] = malloc(1000);
        for (int i = 0; i < 100000; i++) free(blocks[i]);
        CHECK(!setrlimit(RLIMIT_AS, &(struct rlimit){80 * MIB, 80 * MIB}));
    }
    const size_t sizes[] = {1000, 45 * MIB, 3000, 100000, 45 * MIB, 200};
    int whole_pages = setting_is("SLUBMALLOC_BACKEND", "page");
    for (size_t i = 0; i < COUNT(sizes); i++) {
        CHECK_AT_MOST(whole_pages && sizes[i] < 4096 ? 2 * MIB : 45 * MIB, fill(&list, sizes[i]));
        if (i == 0) {
            pthread_barrier_wait(&barrier);
            join(thread);
        } else {
            empty(list);
        }
        list = NULL;
    }
    churn(1, 2000);
}
