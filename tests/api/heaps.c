/* Separate heaps. Its argument names what to try. */
#include "statistics.h"

static slm_heap *shared;
static void *slots[256];

/* Replaces one of the shared blocks by another of the shared heap's. */
static void step(uint64_t *state) {
    void **slot = &slots[next_random(state) % COUNT(slots)], *block = __atomic_exchange_n(slot, NULL, __ATOMIC_ACQ_REL);
    size_t size = any_size(state), way = next_random(state) % 8;
    if (block && way == 0) {
        size_t old = verify(block);
        block = realloc(block, size);
        CHECK(block && all_bytes((char *)block + 8, (old < size ? old : size) - 8, old % 251));
    } else {
        verify_and_free(block);
        block = way == 1 ? slm_heap_calloc(shared, 1, size) : way == 2 ? slm_heap_aligned_alloc(shared, 512, size) : slm_heap_malloc(shared, size);
        CHECK(block && (way != 1 || all_bytes(block, size, 0)) && (way != 2 || (uintptr_t)block % 512 == 0));
    }
    verify_and_free(__atomic_exchange_n(slot, stamp(block, size), __ATOMIC_ACQ_REL));
}

static void *steps(void *seed) {
    for (uint64_t i = 0, state = (uintptr_t)seed; i < 20000; i++) {
        step(&state);
        if (i % 4000 == 0) malloc_trim(0);
    }
    return NULL;
}

HANDLER static void on_alarm(int signal) {
    static uint64_t seeds;
    uint64_t state = __atomic_add_fetch(&seeds, signal, __ATOMIC_RELAXED);
    int error = errno;
    step(&state), errno = error;
}

static void is_counted_under_threads_signals_and_forks(void) {
    shared = slm_heap_create("shared", 0);
    on_timer(on_alarm, 1000);
    pthread_t threads[] = {spawn(steps, (void *)1), spawn(steps, (void *)2), spawn(steps, (void *)3)};
    for (uint64_t i = 0; i < 10; i++) {
        pid_t child = fork();
        if (child == 0) {
            for (int j = 0; j < 500; j++) step(&i);
            slm_heap_destroy(shared), churn(i, 500), _exit(0);
        }
        expect_success(child);
    }
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    on_timer(SIG_IGN, 0), malloc_trim(0);
    size_t usable = 0;
    for (size_t i = 0; i < COUNT(slots); i++) usable += malloc_usable_size(slots[i]);
    int has_checks = getenv("SLUBMALLOC_DEBUG") || setting_is("SLUBMALLOC_BACKEND", "hardened");
    CHECK(has_checks ? slm_heap_bytes(shared) > usable : slm_heap_bytes(shared) == usable);
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
    malloc_trim(0);
    CHECK(slm_heap_bytes(shared) == 0);
    slm_heap_destroy(shared);
}

static void is_bounded(size_t size) {
    slm_heap *heap = slm_heap_create("bounded", 4 * MIB), *other = slm_heap_create("other", 0);
    void *first = stamp(slm_heap_malloc(heap, size), size);
    while (slm_heap_malloc(heap, size)) continue;
    CHECK(errno == ENOMEM && slm_heap_bytes(heap) <= 4 * MIB && slm_heap_bytes(heap) + 2 * size + 256 > 4 * MIB);
    CHECK(!realloc(HIDDEN(first), 4 * size + 8192) && slm_heap_malloc(other, size));
    verify_and_free(first), free(stamped(size)), malloc_trim(0);
    CHECK(slm_heap_malloc(heap, size));
    slm_heap_destroy(heap), slm_heap_destroy(other);
}

static void goes_at_once(void) {
    void *outside = stamped(3000);
    size_t before = statistic("allocated");
    long start = resident(), space = 0;
    for (uint64_t round = 0, state = 1; round < 30; round++) {
        slm_heap *heap = slm_heap_create("query", 0);
        for (size_t i = 0, size; i < 4000; i++) size = any_size(&state), stamp(slm_heap_malloc(heap, size), size);
        CHECK(slm_heap_calloc(heap, 1, 3000 * MIB) && statistic("allocated") > before + 5 * MIB);
        slm_heap_destroy(heap);
        space = round == 3 ? address_space() : space;
    }
    malloc_trim(0);
    CHECK_AT_MOST(statistic("allocated"), before + 4 * KIB);
    CHECK_AT_MOST(resident(), start + 4 * MIB);
    CHECK_AT_MOST(address_space(), space + 32 * MIB);
    verify_and_free(outside);
}

static void refuses_bad_input(void) {
    char name[257] = {0};
    CHECK(!slm_heap_create(NULL, 0) && errno == EINVAL && !slm_heap_create(memset(name, 'n', 256), 0) && errno == ENAMETOOLONG);
    slm_heap *heap = slm_heap_create("", 0);
    CHECK(!slm_heap_malloc(NULL, 1) && errno == EINVAL && !slm_heap_aligned_alloc(heap, 24, 1) && errno == EINVAL);
    CHECK(!slm_heap_malloc(heap, SIZE_MAX) && errno == ENOMEM && !slm_heap_calloc(heap, SIZE_MAX / 2, 4) && errno == ENOMEM);
    CHECK(slm_heap_malloc(heap, 0) != slm_heap_malloc(heap, 0) && slm_heap_bytes(NULL) == 0);
    slm_heap_destroy(NULL), slm_heap_destroy(heap);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    if (!strcmp(argv[1], "shared")) is_counted_under_threads_signals_and_forks();
    else if (!strcmp(argv[1], "destroyed")) goes_at_once();
    else if (!strcmp(argv[1], "bounded")) refuses_bad_input(), is_bounded(40), is_bounded(3000), is_bounded(200000);
    else CHECK(slm_heap_malloc(slm_heap_create(argv[1], MIB), 5000));
}
