// flags: -fsized-deallocation
#include "check.h"
#pragma GCC diagnostic ignored "-Wmismatched-new-delete"
#include <new>

static int handled;

static void handler() {
    if (++handled % 3 == 0) std::set_new_handler(nullptr);
}

template <class Allocate> static void throws(Allocate allocate) {
    handled = 0;
    std::set_new_handler(handler);
    try {
        allocate();
        CHECK(!"reached");
    } catch (const std::bad_alloc &) {
        CHECK(handled == 3);
    }
}

int main() {
    size_t huge = hidden(SIZE_MAX / 4);
    std::align_val_t wide{256};
    throws([&] { return operator new(huge); });
    throws([&] { return operator new[](huge); });
    throws([&] { return operator new(huge, wide); });
    throws([&] { return operator new[](huge, wide); });
    std::set_new_handler([] { throw std::bad_alloc(); });
    CHECK(!operator new(huge, std::nothrow) && !operator new[](huge, std::nothrow));
    CHECK(!operator new(huge, wide, std::nothrow) && !operator new[](huge, wide, std::nothrow));

    // Sized delete does not trust its size.
    uint64_t state = 1;
    void *held[64] = {};
    for (int i = 0; i < 20000; i++) {
        void *&slot = held[i * 7 % 64];
        if (slot) verify(slot);
        operator delete(slot, any_size(&state));
        size_t size = any_size(&state);
        slot = stamp(i % 5 ? operator new(size) : operator new[](size, wide), size);
        CHECK(i % 5 || (uintptr_t)slot % 256 == 0);
    }
}
