/* Between two trims, a new block may come to reach into a page that the first has returned. The freed
 * blocks in that page have lost their marks, and must still be known. */
#include "mistakes.h"

enum { SIZE = 700, VICTIMS = 12, MOST_NEW = 16 };

static void commit(int how) {
    char *blocks[90];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(SIZE);
    for (size_t i = 1; i + 1 < COUNT(blocks); i++) free(blocks[i]);
    malloc_trim(0);
    char *victim = blocks[1 + how % VICTIMS];
    int is_live = 0;
    for (int i = 0; i < how / VICTIMS; i++) is_live |= stamped(SIZE) == victim;
    malloc_trim(0);
    if (is_live) free(victim);
    free(HIDDEN(victim));
}

int main(void) {
    for (int how = 0; how < VICTIMS * MOST_NEW; how++) expect_stop(commit, how, SIZE, "double free");
}
