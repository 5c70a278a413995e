/* What glibc's headers have and musl's lack. The functions come from the preloaded library. */
#pragma once
#define _GNU_SOURCE
#include <stdio.h>
#include <unistd.h>

#define MALLINFO(name, type) \
    struct name { type arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost; }; \
    __attribute__((weak)) struct name name(void)
MALLINFO(mallinfo, int);
MALLINFO(mallinfo2, size_t);
__attribute__((weak)) int malloc_trim(size_t), mallopt(int, int), malloc_info(int, FILE *);
__attribute__((weak)) void *pvalloc(size_t), malloc_stats(void);

static inline void closefrom(int first) {
    for (int fd = first; fd < 1024; fd++) close(fd);
}

enum { M_TRIM_THRESHOLD = -1, M_TOP_PAD = -2, M_MMAP_THRESHOLD = -3, M_MMAP_MAX = -4, M_PERTURB = -6, M_ARENA_MAX = -8 };
