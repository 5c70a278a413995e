/* PLUGIN: a thread calls the plug-in, and exits only after it has been closed. */
#define NOT_SERVED
#include "check.h"

static void *use_and_close(void *path) {
    void *plugin = dlopen(path, RTLD_NOW);
    CHECK(plugin && ((size_t (*)(void))dlsym(plugin, "count_digits"))() == 2890 && !dlclose(plugin));
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    for (int i = 0; i < 3; i++) join(spawn(use_and_close, argv[1]));
    if (fork() == 0) _exit(0);
    CHECK(wait(NULL) > 0);
}
