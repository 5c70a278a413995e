/* ClickHouse and others define a malloc that counts, and calls jemalloc's or mimalloc's names. */
// flags: -rdynamic -ljemalloc
#define NOT_SERVED
#include "check.h"
#include <jemalloc/jemalloc.h>

static size_t calls;

void *malloc(size_t size) { return calls++, mallocx(size + !size, 0); }
void *calloc(size_t count, size_t size) { return calls++, mallocx(count * size + 1, MALLOCX_ZERO); }
void *realloc(void *block, size_t size) { return block ? rallocx(block, size + !size, 0) : malloc(size); }
void free(void *block) { block ? calls++, dallocx(block, 0) : (void)0; }

int main(void) {
    int (*node_of)(const void *) = dlsym(RTLD_DEFAULT, "slm_node_of");
    void *(*mi_malloc)(size_t) = dlsym(RTLD_DEFAULT, "mi_malloc");
    size_t before = calls;
    void *blocks[] = {stamped(100), stamp(mallocx(100, 0), 100), stamp(mi_malloc(100), 100)};
    for (size_t i = 0; i < COUNT(blocks); i++) CHECK(node_of(blocks[i]) >= 0), verify_and_free(blocks[i]);
    CHECK(calls == before + 5);
    churn(1, 2000);
}
