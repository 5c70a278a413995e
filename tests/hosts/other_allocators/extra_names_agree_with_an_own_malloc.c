/* AWS-LC and BoringSSL free through sdallocx wherever that exists. Others probe for other names. */
// flags: -rdynamic
#define NOT_SERVED
#include "check.h"

#define WEAK __attribute__((weak))
WEAK void *mallocx(size_t, int), *rallocx(void *, size_t, int), sdallocx(void *, size_t, int);
WEAK size_t sallocx(void *, int), nallocx(size_t, int), xallocx(void *, size_t, size_t, int), mi_usable_size(void *);
WEAK void *tc_malloc(size_t), *tc_new(size_t), *tc_realloc(void *, size_t), tc_free(void *), free_sized(void *, size_t);
WEAK void *mi_zalloc(size_t), *mi_strdup(const char *), *mi_malloc_aligned(size_t, size_t), mi_free(void *);

static char arena[MIB] __attribute__((aligned(16)));
static size_t used, live;

static int is_own(const void *block) { return (uintptr_t)block - (uintptr_t)arena < sizeof arena; }

void *malloc(size_t size) {
    char *block = arena + used + 16;
    CHECK((used += (size + 31) & ~15) < sizeof arena);
    return live++, memcpy(block - 8, &size, 8), block;
}
size_t malloc_usable_size(void *block) { return ((size_t *)HIDDEN(block))[-1]; }
void free(void *block) { CHECK(!block || is_own(block)), live -= block != NULL; }
void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *block, size_t size) { return live -= block != NULL, memmove(malloc(size), block ? block : arena, size); }

int main(void) {
    Dl_info where;
    CHECK(dladdr(sdallocx, &where) && strstr(where.dli_fname, "slubmalloc"));
    size_t before = live;
    sdallocx(malloc(40), 40, 0), tc_free(malloc(40)), mi_free(malloc(40)), free_sized(malloc(40), 40);
    free(mallocx(40, 0)), free(tc_malloc(40)), free(tc_new(40)), free(mi_zalloc(40)), free(mi_strdup("text"));
    void *block = tc_realloc(rallocx(stamped(40), 100, 0), 200);
    CHECK(verify(block) == 40 && sallocx(block, 0) == 200 && mi_usable_size(block) == 200);
    CHECK(xallocx(block, 300, 0, 0) == 200 && nallocx(33, 0) == 33);
    free(block);
    /* This malloc has no way to align, so these are ours, and only their own family may free them. */
    void *aligned[] = {mallocx(40, 8), mi_malloc_aligned(40, 256)};
    CHECK(((uintptr_t)aligned[0] | (uintptr_t)aligned[1]) % 256 == 0 && sallocx(aligned[0], 0) >= 40);
    sdallocx(aligned[0], 40, 8), mi_free(aligned[1]);
    CHECK(live == before);
}
