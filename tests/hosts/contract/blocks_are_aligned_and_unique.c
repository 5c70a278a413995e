#include "check.h"

int main(void) {
    for (size_t size = 0; size < 300000; size += 1 + size / 37) {
        void *a = malloc(size), *b = calloc(size, 1), *c = realloc(NULL, size);
        CHECK(a && b && c && a != b && b != c && a != c);
        CHECK(((uintptr_t)a | (uintptr_t)b | (uintptr_t)c) % 16 == 0);
        CHECK(all_bytes(b, size, 0));
        memset(a, 0xff, size);
        memset(b, 0xff, size);
        free(a);
        free(b);
        CHECK(realloc(c, 0) == NULL);
    }
    CHECK(malloc_usable_size(NULL) == 0);

    void (*cfree)(void *) = dlsym(RTLD_DEFAULT, "cfree");
    void (*sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "free_sized");
    void (*aligned_sized)(void *, size_t, size_t) = dlsym(RTLD_DEFAULT, "free_aligned_sized");
    size_t before = mallinfo2().uordblks;
    for (int i = 0; i < 1000; i++) {
        cfree(malloc(3000));
        sized(malloc(3000), 3000);
        aligned_sized(aligned_alloc(64, 3008), 64, 3008);
        CHECK(realloc(malloc(3000), 0) == NULL);
    }
    CHECK_AT_MOST(mallinfo2().uordblks, before + 100000);
}
