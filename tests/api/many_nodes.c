/* Under a simulated topology of 64 nodes, each keeps its own blocks. */
#include "check.h"
#include <slubmalloc.h>

int main(void) {
    for (int round = 0; round < 2; round++)
        for (int node = 0; node < 64; node++)
            for (size_t size = 48; size < MIB; size *= 50) {
                void *block = slm_malloc_node(size, node);
                CHECK(block && slm_node_of(block) == node);
                if (round) free(block);
            }
    CHECK(!slm_malloc_node(8, 64) && errno == EINVAL);
}
