/* Commits the fault that its first argument names, on a block of the size in its second. */
// flags: -O0 -fomit-frame-pointer
#include "check.h"
#include <slubmalloc.h>

static char *make_block(size_t size) { return HIDDEN(malloc(size)); }
static void drop_block(void *block) { free(HIDDEN(block)); }

#define ON(name) if (!strcmp(argv[1], name))

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size_t size = atol(argv[2]);
    slm_cache *cats = slm_cache_create("cats", size, 0, 0, NULL, NULL), *dogs = slm_cache_create("dogs", size, 0, 0, NULL, NULL);
    void (*free_sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "free_sized"), (*delete_sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "_ZdlPvm");
    char *block = make_block(size), *other = make_block(size), *cat = slm_cache_alloc(cats);
    ON("double-free") drop_block(block), drop_block(other), make_block(size), drop_block(block);
    ON("realloc-freed") drop_block(block), other = realloc(block, 1);
    ON("interior") drop_block(block + size / 2);
    ON("wrong-size") free_sized(block, size - 1);
    ON("wrong-delete") delete_sized(block, size + 1);
    ON("wrong-cache") slm_cache_free(dogs, cat);
    ON("cache-to-free") drop_block(cat);
    ON("overflow") block[size] = 0, drop_block(block);
    ON("overflow-realloc") block[size] = 0, other = realloc(block, 2 * size);
    ON("underflow") block[-1] = 0, drop_block(block);
    ON("cache-overflow") cat[size] = 0, slm_cache_free(cats, cat);
    ON("write-after-free") drop_block(block), block[size - 1] = 0;
    ON("write-then-churn") {
        drop_block(block), block[0] = 0;
        for (int i = 0; i < 10000; i++) drop_block(make_block(size));
        _exit(0);
    }
    ON("none") drop_block(block), free_sized(other, size), free_sized(NULL, 1), slm_cache_free(cats, cat);
}
