// flags: -shared -fPIC
#include <cstdlib>
#include <new>

static volatile size_t huge = size_t(1) << 60;
static void *volatile sink;

extern "C" int catches_bad_alloc() {
    try {
        sink = operator new(huge);
        return 0;
    } catch (const std::bad_alloc &) {
        return 1;
    }
}

extern "C" void *allocate(size_t size) { return malloc(size); }
