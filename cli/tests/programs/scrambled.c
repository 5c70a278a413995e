/* SEED: overwrites the allocator's records with nonsense, as a wild write might, and waits. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

int main(int argc, char **argv) {
    uintptr_t start, end, *directory = NULL;
    uint64_t state = argc > 1 ? atol(argv[1]) : 0;
    char line[512];
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    for (size_t size = 16; size < 1000000; size *= 2) memset(malloc(size), 1, size);
    for (FILE *maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);)
        if (strstr(line, "libslubmalloc") && strstr(line, "rw-p") && sscanf(line, "%lx-%lx", &start, &end) == 2)
            for (; start < end; start += 64)
                if (!memcmp((void *)start, "slub-dir", 8)) directory = (uintptr_t *)start;
    if (!directory) return 1;
    /* The third word is the version, and the next twelve lead to the records. */
    uintptr_t *thread = (uintptr_t *)((*(uintptr_t *)directory[3] & ((1ul << 45) - 1)) << 3);
    if (state == 0) directory[2]++;
    for (int i = 0; argc > 1 && strcmp(argv[1], "0") && i < 400; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        uintptr_t *record = (uintptr_t *)directory[3 + (state >> 60) % 12];
        uintptr_t values[] = {state, UINTPTR_MAX, (uintptr_t)thread, (uintptr_t)thread >> 3};
        if (i % 100) thread[(state >> 20) % 1500] = values[(state >> 40) % 4];
        else *record = values[(state >> 40) % 4];
    }
    if (write(1, "ready\n", 6) == 6) pause();
}
