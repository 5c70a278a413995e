/* A server has a thread for each of 600 connections. Each gets a request about once a second, and
 * answers it with a few dozen blocks and a buffer. */
#include "life.h"

enum { CONNECTIONS = 600, REQUESTS = 6 };

static void serve(int index) {
    uint64_t state = index;
    char *session = make(2000), *blocks[40];
    for (int request = 0; request < REQUESTS; request++) {
        usleep(200000 + below(&state, 1600000));
        char *buffer = make(size_from(&state, 4 * KIB, 4));
        for (int i = 0; i < 40; i++) blocks[i] = make(size_from(&state, 16, 7));
        for (int i = 0; i < 40; i++) drop(blocks[i]);
        drop(buffer);
    }
    /* The connection stays open. */
    (void)session;
}

static void live(void) {
    uint64_t before = read_ns(CLOCK_PROCESS_CPUTIME_ID);
    on_pool(CONNECTIONS, serve);
    dprintf(1, "cpu_ns_per_request %lu\n", (read_ns(CLOCK_PROCESS_CPUTIME_ID) - before) / CONNECTIONS / REQUESTS);
}
