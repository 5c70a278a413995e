// flags: -rdynamic
#include "check.h"

static int calls;

#define WRAP(name)                          \
    void *wrapped_##name(void) __asm__(#name); \
    void *wrapped_##name(void) { return calls++, free(malloc(100000)), (void *)-1; }
WRAP(mmap) WRAP(mmap64) WRAP(munmap) WRAP(mremap) WRAP(madvise) WRAP(open) WRAP(open64) WRAP(openat)
WRAP(secure_getenv) WRAP(sysconf) WRAP(syscall)

static int in_main;

char *getenv(const char *name) {
    calls += in_main || strcmp(name, "SLUBMALLOC_BACKEND");
    free(malloc(100));
    return NULL;
}

int main(void) {
    in_main = 1;
    churn(1, 5000);
    free(realloc(stamped(20 * MIB), 60 * MIB));
    malloc_trim(0);
    CHECK(calls == 0);
}
