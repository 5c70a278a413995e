/* jemalloc's mallctl, for the names with an arena's index in them. */
#pragma once
#include "check.h"
#include <jemalloc/jemalloc.h>
#include <stdbool.h>

static inline int control(const char *pattern, unsigned arena, void *old, void *new_value, size_t size) {
    char name[99];
    snprintf(name, sizeof name, pattern, arena);
    return mallctl(name, old, old ? &size : NULL, new_value, new_value ? size : 0);
}

static inline size_t figure(const char *pattern, unsigned arena) {
    size_t value;
    CHECK(!control(pattern, arena, &value, NULL, sizeof value));
    return value;
}

static inline unsigned index_from(const char *name) {
    unsigned index;
    CHECK(!control(name, 0, &index, NULL, sizeof index));
    return index;
}

static inline size_t allocated_in(unsigned arena) {
    return figure("stats.arenas.%u.small.allocated", arena) + figure("stats.arenas.%u.large.allocated", arena);
}

static inline unsigned arena_of(void *block) {
    unsigned index;
    CHECK(!mallctl("arenas.lookup", &index, &(size_t){sizeof index}, &block, sizeof block));
    return index;
}
