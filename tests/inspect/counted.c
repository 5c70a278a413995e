/* Makes exactly known calls, some in threads that exit. Then does what its argument says. */
#include "check.h"
#include <slubmalloc.h>

static void *work(void *unused) {
    void *kept[1000];
    for (int i = 0; i < 10000; i++) free(malloc(448));
    for (int i = 0; i < 1000; i++) kept[i] = malloc(448);
    for (int i = 0; i < 900; i++) free(kept[i]);
    for (int i = 0; i < 100; i++) kept[i] = malloc(2000);
    for (int i = 0; i < 100; i += 2) free(kept[i]);
    for (int i = 0; i < 7; i++) free(malloc(i % 2 ? 2 * getpagesize() : 100000));
    return unused;
}

int main(int argc, char **argv) {
    CHECK(argc >= 2);
    work(NULL);
    for (int i = 0; i < 3; i++) join(spawn(work, NULL));
    slm_cache *cache = slm_cache_create("a \"b\"\\\n</c> \xc3\xa9 \xff", 40, 0, 0, NULL, NULL);
    for (int i = 0; i < 5; i++) slm_cache_alloc(cache);
    if (!strcmp(argv[1], "request")) CHECK(!slm_stats_write(1, SLM_STATS_JSON) && slm_stats_write(1, 9) == EINVAL && slm_stats_write(-1, 0) == EBADF);
    if (!strcmp(argv[1], "signal")) raise(SIGUSR1), _exit(0);
    if (!strcmp(argv[1], "chdir")) CHECK(!chdir("/"));
    if (!strcmp(argv[1], "reuse")) CHECK(!close(2) && open(argv[2], O_WRONLY) == 2);
    if (!strcmp(argv[1], "reuse-all")) {
        closefrom(2);
        for (int fd = 2; fd < 1000; fd++) CHECK(open(argv[2], O_WRONLY) == fd);
    }
}
