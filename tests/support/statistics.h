/* Reads the library's statistics. */
#pragma once
#include "check.h"
#include <slubmalloc.h>

/* The number after the first `key` in the JSON. */
static inline size_t statistic(const char *key) {
    static char json[64 * KIB];
    char quoted[32];
    int fd = memfd_create("statistics", 0);
    CHECK(!slm_stats_write(fd, SLM_STATS_JSON));
    ssize_t len = pread(fd, json, sizeof json - 1, 0);
    CHECK(len > 0 && !close(fd));
    json[len] = 0;
    snprintf(quoted, sizeof quoted, "\"%s\":", key);
    CHECK(strstr(json, quoted));
    return atol(strstr(json, quoted) + strlen(quoted));
}
