/* On a simulated topology, CPU n is on node n % 2. This program answers getcpu itself. */
// flags: -rdynamic
#include "check.h"
#include <slubmalloc.h>

static __thread unsigned cpu;
static int asked;

int getcpu(unsigned *its_cpu, unsigned *node) { return asked++, *its_cpu = cpu, *node = 0; }

static const size_t sizes[] = {64, 900, 3000, 8192, 200000, 3 * MIB};

static void *allocate_on(void *node) {
    cpu = (uintptr_t)node;
    void **blocks = pointer_array(600);
    for (int i = 0; i < 600; i++) CHECK(slm_node_of(blocks[i] = malloc(sizes[i % 6])) == (int)cpu % 2);
    return blocks;
}

int main(void) {
    int nodes = setting_is("SLUBMALLOC_NUMA", "simulate:2") ? 2 : 1;
    slm_cache *cache = slm_cache_create("placed", 100, 0, 0, NULL, NULL);
    CHECK(!slm_malloc_node(8, nodes) && errno == EINVAL && !slm_malloc_node(8, -1));
    CHECK(!slm_cache_alloc_node(cache, nodes) && errno == EINVAL);
    for (int i = 0; i < 600; i++) {
        void *block = slm_malloc_node(sizes[i % 6], i / 6 % nodes), *object = slm_cache_alloc_node(cache, i % nodes);
        CHECK(slm_node_of(block) == i / 6 % nodes && slm_node_of(object) == i % nodes);
        free(block);
        slm_cache_free(cache, object);
        CHECK(slm_node_of(object = slm_cache_alloc(cache)) == 0);
        slm_cache_free(cache, object);
    }
    if (nodes == 1) return asked;

    /* What a thread frees of another node's memory does not come back from its own malloc. */
    malloc_trim(0);
    void **remote = join(spawn(allocate_on, (void *)3));
    for (int i = 0; i < 600; i++) free(remote[i]);
    allocate_on((void *)0);
    CHECK(slm_cache_destroy(cache) == 0);
}
