/* PHP and other hosts load with RTLD_DEEPBIND, which binds the plug-in's `free` to libc's. */
// flags: -Wl,-rpath,$ORIGIN -Wl,--enable-new-dtags
#include "check.h"

static const char *name;

static void *use_plug_in(void *flags) {
    /* Only the program's own search path leads to it. */
    void *plug_in = dlopen(name, RTLD_DEEPBIND | (intptr_t)flags);
    CHECK(plug_in);
    char *(*exchange)(char *) = dlsym(plug_in, "exchange");
    void *(*allocate)(size_t) = dlsym(plug_in, "allocate");
    for (size_t size = 16; size < MIB; size *= 3) {
        char *text = exchange(strcpy(malloc(size), "the host's"));
        CHECK(!strcmp(text, "the host's"));
        free(text), verify_and_free(stamp(allocate(size), size));
    }
    CHECK(((int (*)(void))dlsym(plug_in, "catches_bad_alloc"))() && !dlclose(plug_in));
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    name = strrchr(argv[1], '/') + 1;
    void *(*libcs_malloc)(size_t) = dlsym(dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD), "malloc");
    CHECK(!dlopen("no-such-library.so", RTLD_NOW) && strstr(dlerror(), "no-such-library"));
    pthread_t thread = spawn(use_plug_in, (void *)RTLD_LAZY);
    use_plug_in((void *)RTLD_LAZY), join(thread), use_plug_in((void *)RTLD_NOW);
    verify_and_free(realloc(stamp(libcs_malloc(100), 100), 5000));
}
