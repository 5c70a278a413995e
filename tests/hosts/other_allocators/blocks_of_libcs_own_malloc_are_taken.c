/* A direct look-up finds libc's own malloc, be that glibc's or musl's. */
#include "check.h"

int main(void) {
    Dl_info libc;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "munmap"), &libc));
    void *handle = dlopen(strstr(libc.dli_fname, "musl") ? "libc.so" : libc.dli_fname, RTLD_NOW);
    void *(*libcs_malloc)(size_t) = dlsym(handle, "malloc");
    int (*node_of)(const void *) = dlsym(RTLD_DEFAULT, "slm_node_of");
    uint64_t state = 1;
    long before = resident();
    for (int i = 0; i < 4000; i++) {
        size_t size = any_size(&state);
        void *block = stamp(libcs_malloc(size), size);
        CHECK(node_of(block) < 0);
        verify_and_free(i % 3 ? block : realloc(block, size * 2));
    }
    CHECK_AT_MOST(resident(), before + 3 * MIB);
}
