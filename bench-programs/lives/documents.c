/* Jobs on four threads build documents of 40 MiB. One node in 500 outlives its job. */
#include "life.h"

static void build(int index) {
    enum { NODES = 100000 };
    uint64_t state = index;
    char **nodes = slots(NODES);
    for (int job = 0; job < 8; job++) {
        for (int i = 0; i < NODES; i++) nodes[i] = make(size_from(&state, 16, i % 8 ? 4 : 10));
        for (int i = 0; i < NODES; i++)
            if (below(&state, 500)) drop(nodes[i]);
    }
    munmap(nodes, NODES * sizeof *nodes);
}

static void live(void) { on_pool(4, build); }
