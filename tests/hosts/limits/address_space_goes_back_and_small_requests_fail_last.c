/* Fills the address space with blocks of the given size. */
#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    size_t size = atol(argv[1]);
    struct rlimit limit = {address_space() + 100 * MIB, RLIM_INFINITY};
    void **list = NULL, **block;
    CHECK(!setrlimit(RLIMIT_AS, &limit));
    while ((block = malloc(size))) *block = list, list = block;
    /* A request fails only when no larger one can be had. */
    while ((block = malloc(8))) *block = list, list = block;
    for (size_t larger = 16; larger <= MIB; larger *= 2) CHECK(!malloc(larger));
    while ((block = list)) list = *block, free(block);
    malloc_trim(0);
    CHECK(mmap(NULL, 85 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}
