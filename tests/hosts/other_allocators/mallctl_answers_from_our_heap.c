// flags: -ljemalloc
#include "check.h"
#include <glob.h>
#include <jemalloc/jemalloc.h>
#include <stdbool.h>

static size_t figure(const char *name) {
    uint64_t epoch = 1;
    size_t value, len = sizeof epoch;
    CHECK(!mallctl("epoch", &epoch, &len, &epoch, len) && !mallctl(name, &value, &len, NULL, 0));
    return value;
}

/* The kernel counts a thread for a moment after it has been joined, but as one that is exiting. */
static int has_live_background_thread(void) {
    glob_t tasks;
    int found = 0;
    CHECK(!glob("/proc/self/task/*/stat", 0, NULL, &tasks));
    for (size_t i = 0; i < tasks.gl_pathc; i++) {
        FILE *stat = fopen(tasks.gl_pathv[i], "r");
        unsigned id, flags, exiting = 4;
        if (stat && fscanf(stat, "%u %*s %*c %*d %*d %*d %*d %*d %u", &id, &flags) == 2) found |= id != (unsigned)getpid() && !(flags & exiting);
        if (stat) fclose(stat);
    }
    return globfree(&tasks), found;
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
        CHECK(has_live_background_thread() == on);
    }

    const char *unknown[] = {"experimental.utilization.query", "arena.9.purge", "arenas.bin.0.size", "stats", ""};
    for (size_t i = 0; i < COUNT(unknown); i++) CHECK(mallctl(unknown[i], mib, &(size_t){8}, NULL, 0) == ENOENT);
    CHECK(mallctl("stats.allocated", mib, &(size_t){4}, NULL, 0) == EINVAL && mallctl("stats.allocated", NULL, NULL, mib, 8) == EPERM);
    char text[100] = "";
    malloc_stats_print(append, text, "J");
    CHECK(strstr(text, "{\"format_version\":1") == text);
}
