#include "check.h"

#define FAILS(call) (errno = 0, CHECK((call) == NULL && errno == ENOMEM))

int main(void) {
    const size_t too_much[] = {SIZE_MAX, SIZE_MAX - 15, SIZE_MAX - 4096, SIZE_MAX / 2 + 1, SIZE_MAX / 2, (size_t)1 << 50, (size_t)1 << 47};
    const size_t sizes[] = {16, 2000, 40000, 4 * MIB};
    for (size_t i = 0; i < COUNT(too_much); i++) {
        size_t size = hidden(too_much[i]);
        FAILS(malloc(size));
        FAILS(calloc(size, 1));
        FAILS(calloc(size, 1 << 20));
        FAILS(aligned_alloc(64, size));
        FAILS(memalign(MIB, size));
        FAILS(valloc(size));
        FAILS(pvalloc(size));
        void *out = &out;
        CHECK(posix_memalign(&out, 64, size) == ENOMEM && out == &out);
        for (size_t j = 0; j < COUNT(sizes); j++) {
            void *block = stamped(sizes[j]);
            FAILS(realloc(HIDDEN(block), size));
            errno = EDOM;
            verify_and_free(block);
            CHECK(errno == EDOM);
        }
    }
    FAILS(calloc(hidden((size_t)1 << 32), (size_t)1 << 32));
    FAILS(memalign(hidden((size_t)1 << 63), 1));
    churn(1, 1000);
}
