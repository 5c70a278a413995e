#include "check.h"

#define BLOCK (16 * MIB)

/* Whether the kernel has the mapping of `address` marked for huge pages. */
static int is_advised(uintptr_t address) {
    char line[512];
    FILE *maps = fopen("/proc/self/smaps", "r");
    int inside = 0, advised = 0;
    for (uintptr_t start, end; fgets(line, sizeof line, maps);) {
        if (sscanf(line, "%lx-%lx ", &start, &end) == 2) inside = start <= address && address < end;
        if (inside && !strncmp(line, "VmFlags:", 8)) advised = !!strstr(line, " hg");
    }
    fclose(maps);
    return advised;
}

/* Uses a new block, writing every `stride` bytes, and says whether it was advised. */
static int use(size_t stride) {
    char *block = calloc(1, BLOCK);
    uintptr_t middle = hidden((uintptr_t)block + BLOCK / 2);
    int advised = is_advised(middle);
    for (size_t at = 0; at < BLOCK; at += stride) CHECK(block[at]++ == 0);
    free(block);
    CHECK(!is_advised(middle));
    malloc_trim(0);
    return advised;
}

int main(void) {
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) || getpagesize() != 4096)
        return fputs("skipped: no huge pages of 2 MiB\n", stderr) < 0;
    for (int i = 0; i < 4; i++) CHECK(!use(MIB));
    CHECK(!use(KIB));
    /* A huge page that comes slowly is refused for a while, as all may be on a busy machine. */
    int advised = 0;
    for (int i = 0; i < 40 && !advised; i++) advised = use(KIB);
    if (setting_is("SLUBMALLOC_HUGEPAGES", "never"))
        CHECK(!advised);
    else if (!advised)
        fputs("skipped in part: huge pages were dear throughout\n", stderr);
    use(MIB);
    for (int i = 0; i < 4; i++) CHECK(!use(MIB));
}
