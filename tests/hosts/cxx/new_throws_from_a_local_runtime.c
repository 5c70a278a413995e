/* A C program loads a C++ plug-in with RTLD_LOCAL, as Python does, and is out of memory. */
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2 && !dlsym(RTLD_DEFAULT, "__cxa_throw"));
    int (*catches)(void) = dlsym(dlopen(argv[1], RTLD_NOW | RTLD_LOCAL), "catches_bad_alloc");
    CHECK(catches && catches());
}
