#include "check.h"

static void use(void *block, size_t align, size_t size) {
    CHECK(block && (uintptr_t)block % align == 0 && malloc_usable_size(block) >= size);
    memset(block, 7, size);
    block = realloc(block, size + 5000);
    CHECK(all_bytes(block, size, 7));
    free(block);
}

int main(void) {
    const size_t sizes[] = {0, 1, 48, 1000, 1025, 4096, 20000, 32768, 100000}, page = getpagesize();
    CHECK(!getenv("TEST_PAGE_SIZE") || page == (size_t)atol(getenv("TEST_PAGE_SIZE")));
    for (size_t align = 1; align <= 1024 * MIB; align *= 2)
        for (size_t i = 0; i < COUNT(sizes); i++) {
            void *held = memalign(align, sizes[i]), *out;
            use(aligned_alloc(align, sizes[i]), align, sizes[i]);
            use(held, align, sizes[i]);
            if (align < sizeof out) continue;
            CHECK(posix_memalign(&out, align, sizes[i]) == 0);
            use(out, align, sizes[i]);
        }
    use(valloc(1), page, 1);
    use(pvalloc(page + 1), page, 2 * page);
    use(memalign(hidden(0), 8), 16, 8);
    use(memalign(hidden(100), 8), 128, 8);
    CHECK(!memalign(hidden(SIZE_MAX / 2 + 2), 8) && errno == EINVAL);
    const size_t refused[] = {0, 3, 24, 100, SIZE_MAX};
    for (size_t i = 0; i < COUNT(refused); i++) {
        void *out = &out;
        errno = 0;
        CHECK(!aligned_alloc(refused[i], 8) && errno == EINVAL);
        CHECK(posix_memalign(&out, refused[i], 8) == EINVAL && out == &out);
    }
    void *out = &out;
    CHECK(posix_memalign(&out, 4, 8) == EINVAL && out == &out);
}
