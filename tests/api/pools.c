#include "check.h"
#include <slubmalloc.h>

static char *memory; /* PROT_NONE */
static slm_pool *pool;

static slm_pool *pool_of(size_t units, slm_pool_algo algo, void *data) {
    slm_pool *made = slm_pool_create(6);
    CHECK(made && slm_pool_add(made, memory, 0x1000, units * 64) == 0);
    slm_pool_set_algo(made, algo, data);
    return made;
}

/* Ten units, after A = alloc(4), alloc(1), alloc(2), free(A). */
static void ten_units(slm_pool_algo algo, char *two, char *four) {
    pool = pool_of(10, algo, NULL);
    void *a = slm_pool_alloc(pool, 4 * 64);
    CHECK(slm_pool_alloc(pool, 64) && slm_pool_alloc(pool, 2 * 64) && slm_pool_free(pool, a, 4 * 64) == 0);
    CHECK(slm_pool_alloc(pool, 2 * 64) == two && slm_pool_alloc(pool, 4 * 64) == four);
}

static size_t last_fit(const slm_pool_search *search, void *calls) {
    ++*(int *)calls;
    for (size_t unit = search->map_units, run = 0; unit-- > 0;)
        if ((run = search->map[unit / 64] >> unit % 64 & 1 ? 0 : run + 1) == search->units) return unit;
    return SLM_POOL_NO_FIT;
}

static size_t always(const slm_pool_search *search, void *unit) { return (void)search, (size_t)unit; }

static void searches(void) {
    ten_units(NULL, memory, NULL);
    ten_units(slm_pool_first_fit, memory, NULL);
    ten_units(slm_pool_best_fit, memory + 7 * 64, memory);
    size_t align = 1024;
    pool = pool_of(40, slm_pool_aligned_fit, &align);
    for (int i = 0; i < 3; i++) CHECK(slm_pool_alloc(pool, 1) == memory + i * 1024);
    CHECK(!slm_pool_alloc(pool, 1));
    int calls = 0;
    pool = pool_of(200, last_fit, &calls);
    CHECK(slm_pool_alloc(pool, 100 * 64) == memory + 100 * 64 && calls == 1);
    /* A search that names taken or missing units gets nothing. */
    slm_pool_set_algo(pool, always, (void *)99);
    CHECK(!slm_pool_alloc(pool, 128));
    slm_pool_set_algo(pool, always, (void *)200);
    CHECK(!slm_pool_alloc(pool, 1) && slm_pool_avail(pool) == 100 * 64);
}

static void refusals(void) {
    CHECK(!slm_pool_create(64) && errno == EINVAL && slm_pool_destroy(NULL) == 0);
    pool = pool_of(200, NULL, NULL);
    CHECK(slm_pool_add(pool, memory + 199 * 64, 0, 640) == EEXIST && slm_pool_add(pool, memory - 64, 0, MIB) == EEXIST);
    CHECK(slm_pool_add(pool, NULL, 0, 640) == EINVAL && slm_pool_add(pool, memory + MIB, 0, 63) == EINVAL);
    CHECK(slm_pool_add(pool, memory + MIB, 0, SIZE_MAX) == EINVAL && slm_pool_size(pool) == 200 * 64);
    CHECK(slm_pool_add(pool, memory + 200 * 64, 0x900000, 650) == 0 && slm_pool_size(pool) == 210 * 64);
    CHECK(slm_pool_virt_to_phys(pool, memory + 5) == 0x1005 && slm_pool_virt_to_phys(pool, memory + 201 * 64) == 0x900040);
    CHECK(slm_pool_virt_to_phys(pool, memory + 210 * 64) == SLM_POOL_NO_PHYS);
    CHECK(!slm_pool_alloc(pool, 0) && !slm_pool_alloc(pool, SIZE_MAX) && !slm_pool_alloc(pool, 201 * 64));
    char *block = slm_pool_alloc(pool, 130 * 64);
    CHECK(slm_pool_free(pool, block, 131 * 64) == EINVAL && slm_pool_free(pool, block + 1, 64) == EINVAL);
    CHECK(slm_pool_free(pool, block, 0) == EINVAL && slm_pool_free(pool, block, SIZE_MAX) == EINVAL);
    CHECK(slm_pool_free(pool, memory + MIB, 64) == EINVAL && slm_pool_destroy(pool) == EBUSY);
    CHECK(slm_pool_avail(pool) == 80 * 64 && slm_pool_free(pool, block, 130 * 64) == 0);
    CHECK(slm_pool_free(pool, block, 64) == EINVAL && slm_pool_destroy(pool) == 0);
}

enum { UNITS = 300, CHUNKS = 20 };
static char taken[UNITS * CHUNKS];

static void step(uint64_t state) {
    size_t units = 1 + next_random(&state) % 150;
    char *block = slm_pool_alloc(pool, units * 64);
    if (!block) return;
    char *marks = taken + (block - memory) / 64;
    for (size_t i = 0; i < units; i++) CHECK(!__atomic_exchange_n(&marks[i], 1, __ATOMIC_RELAXED));
    for (size_t i = 0; i < units; i++) __atomic_store_n(&marks[i], 0, __ATOMIC_RELAXED);
    CHECK(slm_pool_free(pool, block, units * 64) == 0);
}

static void on_alarm(int number) { step(number); }

static void *worker(void *index) {
    for (uintptr_t i = 0; i < 40000; i++) {
        step(i * 4 + (uintptr_t)index);
        /* Every thread tries to add every chunk. */
        int added = i % 2000 ? 0 : slm_pool_add(pool, memory + i / 2000 * UNITS * 64, 0, UNITS * 64);
        CHECK(added == 0 || added == EEXIST);
    }
    return NULL;
}

int main(void) {
    memory = mmap(NULL, 4 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    searches();
    refusals();
    pool = pool_of(UNITS, NULL, NULL);
    on_timer(on_alarm, 100);
    pthread_t threads[] = {spawn(worker, (void *)1), spawn(worker, (void *)2), spawn(worker, (void *)3)};
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    on_timer(SIG_IGN, 0);
    CHECK(slm_pool_avail(pool) == sizeof taken * 64 && slm_pool_destroy(pool) == 0);
}
