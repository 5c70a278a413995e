/* VERSION: proves that a test of an old C library runs on it. */
#include "check.h"
#include <gnu/libc-version.h>

int main(int argc, char **argv) { CHECK(argc == 2 && !strcmp(gnu_get_libc_version(), argv[1])); }
