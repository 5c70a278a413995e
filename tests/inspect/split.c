/* Keeps three times as many bytes from one function as from another, in very different sizes, and
 * churns as much again through a third, and through a fourth by calls to realloc that fit. */
// flags: -O2 -fomit-frame-pointer -fno-optimize-sibling-calls
#include "check.h"

__attribute__((noipa)) void three_parts(void) {
    for (int i = 0; i < 3000; i++) CHECK(HIDDEN(malloc(i % 2 ? 40 : 216)));
}

__attribute__((noipa)) void one_part(void) {
    CHECK(HIDDEN(calloc(1, 100000)) && HIDDEN(realloc(malloc(1), 28000)));
}

__attribute__((noipa)) void all_freed(void) {
    for (int i = 0; i < 512; i++) free(HIDDEN(malloc(1000)));
}

__attribute__((noipa)) void regrown(void) {
    void *block = NULL;
    for (int i = 0; i < 128; i++) CHECK((block = HIDDEN(realloc(block, 4000))));
    free(block);
}

int main(int argc, char **argv) {
    (void)argv;
    for (int i = 0; i < 1200; i++) three_parts(), one_part(), all_freed(), regrown();
    if (argc > 1) raise(SIGUSR2), _exit(0);
}
