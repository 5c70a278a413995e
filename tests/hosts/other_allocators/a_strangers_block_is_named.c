/* LIBRARY SIZE CALL: passes a block from the library's own malloc to one of ours. */
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 4);
    void *(*theirs)(size_t) = (void *(*)(size_t))dlsym(dlopen(argv[1], RTLD_NOW | RTLD_NOLOAD), "malloc");
    size_t size = atol(argv[2]);
    CHECK(theirs && theirs != malloc);
    stamp(theirs(size), size);
    void *block = stamp(theirs(size), size);
    if (!strcmp(argv[3], "free")) free(block);
    else if (!strcmp(argv[3], "realloc")) free(realloc(block, 2 * size));
    else hidden(malloc_usable_size(block));
}
// flags: -Wl,--no-as-needed -ljemalloc -ltcmalloc_minimal
