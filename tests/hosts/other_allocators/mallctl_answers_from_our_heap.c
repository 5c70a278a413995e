// flags: -ljemalloc
#include "check.h"
#include <jemalloc/jemalloc.h>
#include <stdbool.h>

static size_t figure(const char *name) {
    uint64_t epoch = 1;
    size_t value, len = sizeof epoch;
    CHECK(!mallctl("epoch", &epoch, &len, &epoch, len) && !mallctl(name, &value, &len, NULL, 0));
    return value;
}

/* glibc's own count, which is exact when pthread_join returns. The kernel's lags a moment. */
static long threads(void) {
    unsigned *count = dlvsym(RTLD_DEFAULT, "__nptl_nthreads", "GLIBC_PRIVATE");
    CHECK(count);
    return *count;
}

static void append(void *text, const char *piece) { strncat(text, piece, 99 - strlen(text)); }

int main(void) {
    static void *blocks[10000];
    size_t before = figure("stats.allocated"), mib[4], len = COUNT(mib);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(2000);
    size_t live = figure("stats.allocated") - before;
    CHECK(live >= 20000000 && live < 21000000 && figure("stats.active") >= live);
    CHECK(figure("stats.resident") >= figure("stats.active") && figure("stats.mapped") >= figure("stats.active"));
    long full = resident();
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    CHECK(!mallctl("thread.tcache.flush", NULL, NULL, NULL, 0) && !mallctl("arena.0.decay", NULL, NULL, NULL, 0));
    CHECK(!mallctlnametomib("arena.0.purge", mib, &len) && len == 3);
    mib[1] = MALLCTL_ARENAS_ALL;
    CHECK(!mallctlbymib(mib, len, NULL, NULL, NULL, 0));
    CHECK(resident() < full - 18000000 && figure("stats.resident") < 2 * MIB && figure("stats.retained") < 64 * MIB);

    ssize_t delay = 5000;
    CHECK(!mallctl("arenas.dirty_decay_ms", NULL, NULL, &delay, sizeof delay) && figure("arena.0.dirty_decay_ms") == 5000);
    bool on = true, was;
    len = sizeof was;
    CHECK(!mallctl("background_thread", &was, &len, &on, len) && !was && !mallctl("background_thread", &was, &len, NULL, 0) && was);

    /* Programs rely on being alone afterwards. */
    for (int i = 0; i < 200; i++) {
        on = i % 2;
        CHECK(!mallctl("background_thread", NULL, NULL, &on, len));
        CHECK(on || threads() == 1);
    }

    const char *unknown[] = {"experimental.utilization.query", "arena.9.purge", "arenas.bin.0.size", "stats", ""};
    for (size_t i = 0; i < COUNT(unknown); i++) CHECK(mallctl(unknown[i], mib, &(size_t){8}, NULL, 0) == ENOENT);
    CHECK(mallctl("stats.allocated", mib, &(size_t){4}, NULL, 0) == EINVAL && mallctl("stats.allocated", NULL, NULL, mib, 8) == EPERM);
    char text[100] = "";
    malloc_stats_print(append, text, "J");
    CHECK(strstr(text, "{\"format_version\":1") == text);
}
