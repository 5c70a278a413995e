#include "check.h"
#include <slubmalloc.h>

struct object {
    char *buffer; /* from the constructor's malloc */
    long uses, owner;
    char rest[200];
};

static long constructed, destroyed;
static slm_cache *cache;
static void *slots[256];

static void construct(void *memory) {
    *(struct object *)memory = (struct object){.buffer = stamped(3000)};
    __atomic_add_fetch(&constructed, 1, __ATOMIC_RELAXED);
}

static void destroy(void *memory) {
    verify_and_free(((struct object *)memory)->buffer);
    __atomic_add_fetch(&destroyed, 1, __ATOMIC_RELAXED);
}

static void give_back(struct object *object) {
    if (object) CHECK(object->owner == 1 && object->rest[0] == (char)object->uses), object->owner = 0;
    slm_cache_free(cache, object);
}

static void step(uint64_t *state) {
    struct object *object = slm_cache_alloc(cache);
    CHECK(object && object->owner == 0 && object->rest[0] == (char)object->uses);
    object->owner = 1;
    object->rest[0] = ++object->uses;
    give_back(__atomic_exchange_n(&slots[next_random(state) % COUNT(slots)], object, __ATOMIC_ACQ_REL));
}

static void on_alarm(int number) {
    static uint64_t seed;
    uint64_t state = __atomic_add_fetch(&seed, number, __ATOMIC_RELAXED);
    step(&state);
}

static void *worker(void *seed) {
    uint64_t state = (uintptr_t)seed;
    for (int i = 0; i < 30000; i++) {
        step(&state);
        if (i % 5000 == 0) slm_cache_reap(cache);
    }
    return NULL;
}

static void life_cycle(unsigned flags) {
    constructed = destroyed = 0;
    CHECK((cache = slm_cache_create("objects", sizeof(struct object), 0, flags, construct, destroy)));
    struct object *first = slm_cache_alloc(cache), *many[1000];
    CHECK(first && (uintptr_t)first % (flags & SLM_CACHE_HWALIGN ? 64 : 16) == 0 && verify(first->buffer) == 3000);
    CHECK(slm_cache_destroy(cache) == EBUSY && verify(first->buffer) == 3000);
    long before = constructed;
    slm_cache_free(cache, first);
    CHECK(slm_cache_alloc(cache) == first && constructed == before && destroyed == 0);
    for (size_t i = 0; i < COUNT(many); i++) many[i] = slm_cache_alloc(cache);
    for (size_t i = 0; i < COUNT(many); i++) slm_cache_free(cache, many[i]);
    /* In SLAB, freeing never releases a slab; reaping does. */
    CHECK(flags & (SLM_CACHE_SLUB | SLM_CACHE_SLOB) || destroyed == 0);
    /* `first` keeps its slab, which holds up to 300 objects if pages are 64 KiB. */
    CHECK(slm_cache_reap(cache) > 0 && destroyed > 600 && slm_cache_reap(cache) == 0);
    slm_cache_free(cache, first);

    /* The constructor calls malloc, and glibc's is not signal-safe. */
    if (!setting_is("SLUBMALLOC_BACKEND", "glibc")) on_timer(on_alarm, 200);
    pthread_t threads[] = {spawn(worker, (void *)1), spawn(worker, (void *)2), spawn(worker, (void *)3)};
    worker(NULL);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    on_timer(SIG_IGN, 0);
    for (size_t i = 0; i < COUNT(slots); i++) give_back(slots[i]), slots[i] = NULL;
    CHECK(slm_cache_destroy(cache) == 0 && constructed == destroyed);
}

/* Slabs start their objects at different cache lines. */
static void colours(void) {
    slm_cache *wide = slm_cache_create("wide", 1904, 0, 0, NULL, NULL);
    uint64_t offsets = 0;
    char *last = NULL;
    for (int i = 0; i < 200; i++) {
        char *object = slm_cache_alloc(wide);
        if (object != last + 1904) offsets |= 1ull << (uintptr_t)object % 4096 / 64;
        last = object;
    }
    CHECK(__builtin_popcountll(offsets) >= 4);
}

static void shapes(void) {
    const size_t sizes[] = {1, 7, 24, 4096, 40000, 200000, 3 * MIB}, aligns[] = {0, 1, 32, 8192, MIB};
    for (unsigned flags = 0; flags < 3; flags++)
        for (size_t i = 0; i < COUNT(sizes) * COUNT(aligns); i++) {
            size_t size = sizes[i / COUNT(aligns)], align = aligns[i % COUNT(aligns)];
            slm_cache *shaped = slm_cache_create("", size, align, flags, NULL, NULL);
            char *objects[3];
            for (int n = 0; n < 3; n++) {
                CHECK((objects[n] = slm_cache_alloc(shaped)) && (uintptr_t)objects[n] % (align > 8 ? align : 8) == 0);
                memset(objects[n], n, size);
            }
            for (int n = 0; n < 3; n++) CHECK(all_bytes(objects[n], size, n)), slm_cache_free(shaped, objects[n]);
            CHECK(slm_cache_destroy(shaped) == 0);
        }
    /* More caches than a thread has slots for. */
    slm_cache *caches[200];
    for (size_t i = 0; i < COUNT(caches); i++) caches[i] = slm_cache_create("many", 16 + i, 0, 0, NULL, NULL);
    for (size_t i = 0; i < 5000; i++) slm_cache_free(caches[i % 200], slm_cache_alloc(caches[i % 200]));
    for (size_t i = 0; i < COUNT(caches); i++) CHECK(slm_cache_destroy(caches[i]) == 0);
}

int main(void) {
    char long_name[300] = {0};
    CHECK(!slm_cache_create(memset(long_name, 'n', 256), 8, 0, 0, NULL, NULL) && errno == ENAMETOOLONG);
    CHECK(!slm_cache_create(NULL, 8, 0, 0, NULL, NULL) && errno == EINVAL);
    CHECK(!slm_cache_create("x", 0, 0, 0, NULL, NULL) && !slm_cache_create("x", SIZE_MAX, 0, 0, NULL, NULL));
    CHECK(!slm_cache_create("x", 8, 24, 0, NULL, NULL) && !slm_cache_create("x", 8, 0, 8, NULL, NULL));
    CHECK(!slm_cache_create("x", 8, 0, SLM_CACHE_SLUB | SLM_CACHE_SLOB, NULL, NULL) && slm_cache_destroy(NULL) == 0);
    const unsigned flags[] = {0, SLM_CACHE_HWALIGN, SLM_CACHE_SLUB, SLM_CACHE_SLOB | SLM_CACHE_HWALIGN};
    for (size_t i = 0; i < COUNT(flags); i++) life_cycle(flags[i]);
    colours();
    shapes();
}
