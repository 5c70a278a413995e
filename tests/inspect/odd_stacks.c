/* Allocates from stacks that are hard to walk. `keeper` is to be on each. */
// flags: -fno-omit-frame-pointer -rdynamic
#include "check.h"

static void *volatile kept;

__attribute__((noipa)) void keeper(void *(*work)(void)) { kept = work(), CHECK(kept); }

static void *allocate(void) { return HIDDEN(malloc(400000)); }

/* Code that calls `allocate` from a frame that has a frame pointer and no rules. */
static void *(*generated(void))(void) {
    /* push rbp; mov rbp, rsp; sub rsp, 64; mov rax, allocate; call rax; leave; ret */
    char code[] = "\x55\x48\x89\xe5\x48\x83\xec\x40\x48\xb8--------\xff\xd0\xc9\xc3";
    void *(*target)(void) = allocate;
    memcpy(code + 10, &target, 8);
    return memcpy(mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), code, sizeof code);
}

static void *outlive(void *main_thread) {
    join((pthread_t)main_thread), keeper(allocate);
    exit(0);
}

int main(int argc, char **argv) {
    if (!strcmp(argv[1], "generated")) keeper(generated());
    if (!strcmp(argv[1], "outlived")) spawn(outlive, (void *)pthread_self()), pthread_exit(NULL);
    /* Each plug-in comes to lie where the last one was. */
    for (int i = 2; i < argc; i++) {
        void *plug_in = dlopen(argv[i], RTLD_NOW);
        for (int call = 0; call < 20; call++) free(kept), keeper(dlsym(plug_in, "work"));
        CHECK(!dlclose(plug_in));
    }
}
