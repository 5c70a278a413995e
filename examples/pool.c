/* A pool over a static buffer that stands for a device's window.
 *     cc examples/pool.c -Icdylib/include "$PWD/target/release/libslubmalloc.so" && ./a.out */
#include <inttypes.h>
#include <slubmalloc.h>
#include <stdio.h>

static char window[64 * 1024];

int main(void) {
    slm_pool *pool = slm_pool_create(8); /* units of 256 bytes */
    if (!pool || slm_pool_add(pool, window, 0x80000000, sizeof window) != 0) return 1;
    slm_pool_set_algo(pool, slm_pool_best_fit, NULL);

    void *packet = slm_pool_alloc(pool, 1500);
    printf("%p is physical %#" PRIx64 "\n", packet, slm_pool_virt_to_phys(pool, packet));
    printf("%zu of %zu bytes are free\n", slm_pool_avail(pool), slm_pool_size(pool));
    return slm_pool_free(pool, packet, 1500) || slm_pool_destroy(pool);
}
