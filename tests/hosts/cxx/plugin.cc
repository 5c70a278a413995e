// flags: -shared -fPIC
#include <cstdlib>
#include <cstring>
#include <malloc.h>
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

/* Takes a block of the host's, and gives it one that libc has allocated. */
extern "C" char *exchange(char *given) {
    char *grown = static_cast<char *>(realloc(given, 2 * malloc_usable_size(given))), *copy = strdup(grown);
    free(grown), free(strdup("text")), delete[] new char[100];
    return copy;
}
