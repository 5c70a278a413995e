/* What the kernel says about huge pages. */
#pragma once
#include "check.h"

static inline long in_huge_pages(void) { return proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:"); }

static inline int kernel_has_huge_pages(void) {
    const size_t size = 128 * MIB;
    long before = in_huge_pages();
    char *trial = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(trial != MAP_FAILED);
    madvise(trial, size, MADV_HUGEPAGE);
    memset(trial, 1, size);
    int has_them = in_huge_pages() - before >= (long)(size - 4 * MIB);
    munmap(trial, size);
    return has_them;
}

/* Whether the mapping of `address` has `flag`: " hg" for advice in favour of huge pages, " nh" against. */
static inline int has_flag(void *address, const char *flag) {
    char line[512];
    FILE *maps = fopen("/proc/self/smaps", "r");
    int inside = 0, has = 0;
    for (uintptr_t start, end; fgets(line, sizeof line, maps);) {
        if (sscanf(line, "%lx-%lx ", &start, &end) == 2) inside = start <= (uintptr_t)address && (uintptr_t)address < end;
        if (inside && !strncmp(line, "VmFlags:", 8)) has = strstr(line, flag) != NULL;
    }
    fclose(maps);
    return has;
}
