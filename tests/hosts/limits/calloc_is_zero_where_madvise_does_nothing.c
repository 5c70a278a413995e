/* A filter answers madvise with success and does nothing: "from-the-start", or "later", when pages
 * have really gone back before. */
#include "filter.h"

static void reuse(size_t size, size_t count) {
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++)
        if (i % 7 != 6) free(blocks[i]), blocks[i] = NULL;
    malloc_trim(0);
    for (size_t i = 0; i < count; i++)
        if (!blocks[i]) blocks[i] = calloc(1, size), CHECK(all_bytes(blocks[i], size, 0)), stamp(blocks[i], size);
    /* Without a trim, and after sparse use. */
    free(blocks[0]), blocks[0] = calloc(1, size), ((char *)blocks[0])[size / 3] = 1;
    free(blocks[0]), blocks[0] = calloc(1, size), CHECK(all_bytes(blocks[0], size, 0));
    for (size_t i = 0; i < count; i++) free(blocks[i]);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    if (!strcmp(argv[1], "later")) reuse(300000, 20);
    struct sock_filter code[] = {
        LOAD(offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 1), RETURN(SECCOMP_RET_ERRNO | 0),
        RETURN(SECCOMP_RET_ALLOW),
    };
    install_filter(code, COUNT(code));
    reuse(3000, 2000), reuse(20000, 500), reuse(300000, 50), reuse(40 * MIB, 2);
    /* So many holes that they cannot all be unmapped instead. */
    reuse(8192, 21000);
}
