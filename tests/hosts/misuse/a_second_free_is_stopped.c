/* A block that has not been handed out again is freed a second time, or resized, after all sorts of things
 * have happened in between. Each mistake is made in a child. */
#include "mistakes.h"

enum { NOTHING, MORE_FREES, ANOTHER_THREAD, TRIM, TRIM_AND_USE, WAYS };
static void *others[600], *victim;
static size_t size;

static void *free_victim(void *unused) { return free(victim), unused; }

static void commit(int how) {
    int between = how % WAYS, second = how / WAYS % 3, first_elsewhere = how / WAYS / 3;
    size_t count = size > 100000 ? 12 : COUNT(others);
    for (size_t i = 0; i < count; i++) others[i] = stamped(size), free(stamped(size));
    victim = others[count / 2];
    /* The blocks at both ends keep the slabs and spans alive. */
    first_elsewhere ? join(spawn(free_victim, NULL)) : free_victim(NULL);
    for (size_t i = 1; between != NOTHING && i + 1 < count; i++)
        if (i != count / 2 && (between != MORE_FREES || i % 3)) free(others[i]);
    if (between == ANOTHER_THREAD) join(spawn(free_victim, victim = HIDDEN(victim)));
    if (between >= TRIM) malloc_trim(0);
    if (between == TRIM_AND_USE) free(others[0]);
    if (second == 0) free(HIDDEN(victim));
    if (second == 1) hidden((size_t)realloc(HIDDEN(victim), size));
    if (second == 2) hidden((size_t)realloc(HIDDEN(victim), 2 * size));
}

int main(void) {
    const size_t sizes[] = {16, 48, 1000, 1100, 8192, 20000, 70000, 900000, 3 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++)
        for (int how = 0; how < WAYS * 3 * 2; how++) size = sizes[i], expect_stop(commit, how, size, "double free");
}
