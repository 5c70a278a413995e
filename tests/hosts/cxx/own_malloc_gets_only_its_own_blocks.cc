// flags: -rdynamic
#define NOT_SERVED
#include "check.h"
#include <string>
#include <vector>

alignas(4096) static char arena[4 * MIB];
static size_t used, frees;

static bool is_own(const void *block) { return (uintptr_t)block - (uintptr_t)arena < sizeof arena; }

extern "C" {
void *aligned_alloc(size_t align, size_t size) noexcept {
    used = (used + size + 2 * align) / align * align;
    CHECK(used + size < sizeof arena);
    return arena + (used += size / align * align + align) - size / align * align - align;
}
void *malloc(size_t size) noexcept { return aligned_alloc(16, size); }
void *calloc(size_t count, size_t size) noexcept { return malloc(count * size); }
void *realloc(void *block, size_t size) noexcept { return block ? memmove(malloc(size), block, size) : malloc(size); }
void free(void *block) noexcept {
    CHECK(!block || is_own(block));
    frees += block != nullptr;
}
}

struct alignas(128) Wide {
    char bytes[128];
};

int main() {
    Dl_info where;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "_Znwm"), &where) && strstr(where.dli_fname, "slubmalloc"));
    size_t before = frees;
    for (int i = 0; i < 100; i++) {
        std::vector<std::string> strings(3, std::string(100, 'x'));
        Wide *wide = new Wide;
        int *array = new (std::nothrow) int[10];
        char *copy = strdup("text");
        CHECK(is_own(strings.data()) && is_own(wide) && is_own(array) && is_own(copy));
        delete wide;
        delete[] array;
        free(copy);
        free(reallocarray(nullptr, 3, 8));
    }
    CHECK(frees - before == 900);
}
