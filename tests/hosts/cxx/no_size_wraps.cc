#include "check.h"
#include <initializer_list>
#include <new>

template <class Call> static bool throws(Call call) {
    try {
        hidden((size_t)call());
        return false;
    } catch (std::bad_alloc &) {
        return true;
    }
}

int main() {
    void *small = stamped(100), *large = stamped(MIB), *out;
    for (size_t base : {SIZE_MAX, SIZE_MAX / 2 + 1})
        for (size_t less : {0, 1, 15, 16, 63, 64, 4095, 4096, 65535, 1 << 21}) {
            size_t size = hidden(base - less);
            CHECK(!malloc(size) && !calloc(1, size) && !calloc(size, 2) && !valloc(size) && !pvalloc(size));
            CHECK(!realloc(HIDDEN(small), size) && !realloc(HIDDEN(large), size) && throws([=] { return operator new(size); }));
            for (size_t align = 8; align <= 1 << 21; align *= 8) {
                CHECK(!memalign(align, size) && !aligned_alloc(align, size) && posix_memalign(&out, align, size) == ENOMEM);
                CHECK(throws([=] { return operator new(size, std::align_val_t(align)); }));
                CHECK(throws([=] { return operator new[](size, std::align_val_t(align)); }));
                CHECK(!operator new(size, std::align_val_t(align), std::nothrow));
            }
        }
    verify_and_free(small), verify_and_free(large);
}
