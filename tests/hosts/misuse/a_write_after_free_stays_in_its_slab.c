#include "check.h"

int main(void) {
    const uint64_t forged[] = {(uintptr_t)&environ, 0x4141414141414141, 0xfff8, 0x7ff3, 0, 64};
    for (size_t i = 0; i < COUNT(forged); i++) {
        if (fork() == 0) {
            close(2);
            char *first = malloc(64), *second = malloc(64);
            uintptr_t slab = (uintptr_t)second >> 16;
            free(first);
            free(HIDDEN(second));
            for (int word = 0; word < 8; word++) ((uint64_t *)second)[word] = forged[i];
            for (int n = 0; n < 2; n++) {
                uintptr_t block = (uintptr_t)malloc(64);
                CHECK(block >> 16 == slab && (block + 63) >> 16 == slab);
            }
            _exit(0);
        }
        int status;
        CHECK(wait(&status) > 0 && (status == 0 || WTERMSIG(status) == SIGABRT));
    }
}
