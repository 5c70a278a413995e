/* An object cache: connections keep their buffers between uses.
 *     cc examples/cache.c -Icdylib/include "$PWD/target/release/libslubmalloc.so" && ./a.out */
#include <slubmalloc.h>
#include <stdio.h>
#include <stdlib.h>

struct connection {
    char *buffer;
    int uses;
};

static void construct(void *object) { *(struct connection *)object = (struct connection){malloc(4096), 0}; }

static void destroy(void *object) { free(((struct connection *)object)->buffer); }

int main(void) {
    slm_cache *cache = slm_cache_create("connection", sizeof(struct connection), 0, 0, construct, destroy);
    if (!cache) return perror("slm_cache_create"), 1;
    for (int i = 0; i < 3; i++) {
        struct connection *connection = slm_cache_alloc(cache);
        if (!connection) return perror("slm_cache_alloc"), 1;
        printf("use %d of the buffer at %p\n", ++connection->uses, (void *)connection->buffer);
        slm_cache_free(cache, connection);
    }
    printf("reaped %zu bytes\n", slm_cache_reap(cache));
    if (slm_cache_destroy(cache) != 0) return 1;
    puts("destroyed");
}
