/* The operators are ours, so the link leaves out the runtime's. */
// flags: -static-libstdc++ -static-libgcc
#include "check.h"
#include <new>
#include <slubmalloc.h>
#include <typeinfo>

static void *volatile sink;
static int calls;

template <typename Caught> static bool throws(size_t align) {
    try {
        sink = align ? operator new[](hidden(1ul << 60), std::align_val_t(align)) : operator new(hidden(1ul << 60));
    } catch (const Caught &error) {
        return !strcmp(error.what(), "std::bad_alloc") && !strcmp(typeid(error).name(), "St9bad_alloc");
    }
    return false;
}

int main() {
    Dl_info where;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "_Znwm"), &where) && strstr(where.dli_fname, "slubmalloc"));
    CHECK(throws<std::exception>(0) && throws<std::bad_alloc>(0) && throws<std::bad_alloc>(256));
    std::set_new_handler([] { ++calls == 3 && std::set_new_handler(nullptr); });
    CHECK(throws<std::bad_alloc>(0) && calls == 3 && !operator new(hidden(1ul << 60), std::nothrow));
}
