// flags: -rdynamic
#include "check.h"
#pragma GCC diagnostic ignored "-Wsized-deallocation"
#include <new>

static int live;

// Offset, so that a block which reaches the wrong function is no block there.
void *operator new(size_t size) { return live++, HIDDEN(malloc(size + 16)) + 16; }
void operator delete(void *block) noexcept { live--, free(HIDDEN(block) - 16); }

int main() {
    int before = live;
    void *array = operator new[](40), *quiet = operator new(40, std::nothrow);
    CHECK(live == before + 2);
    operator delete[](array, 40);
    operator delete(HIDDEN(quiet), 40);
    CHECK(live == before);
}
