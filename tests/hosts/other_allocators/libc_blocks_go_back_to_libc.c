#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    void *libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    /* libc's own dlopen gives us no notice, so this plug-in binds to libc's malloc. */
    void *(*load)(const char *, int) = dlsym(libc, "dlopen");
    void *(*sources[])(size_t) = {dlsym(libc, "malloc"), dlsym(load(argv[1], RTLD_NOW | RTLD_DEEPBIND), "allocate")};
    struct mallinfo2 (*libc_info)(void) = dlsym(libc, "mallinfo2");
    int (*node_of)(const void *) = dlsym(RTLD_DEFAULT, "slm_node_of");
    uint64_t state = 1;
    for (int i = 0; i < 4000; i++) {
        size_t size = any_size(&state);
        void *block = stamp(sources[i % 2](size), size);
        CHECK(node_of(block) < 0);
        if (i % 3 == 0) block = realloc(block, size * 2);
        errno = EDOM;
        verify_and_free(block);
        CHECK(errno == EDOM);
        verify_and_free(stamped(size));
    }
    CHECK_AT_MOST(libc_info().uordblks + libc_info().hblkhd, 512 * KIB);
}
