#include "filter.h"

static void *sandboxed(void *barrier) {
    struct sock_filter code[] = {
        LOAD(offsetof(struct seccomp_data, nr)),
        ALLOW(mmap), ALLOW(munmap), ALLOW(mremap), ALLOW(madvise), ALLOW(futex), ALLOW(clock_gettime),
        ALLOW(exit_group), ALLOW(exit), ALLOW(rt_sigprocmask) /* the last two: glibc's thread exit */,
        RETURN(SECCOMP_RET_KILL_PROCESS),
    };
    install_filter(code, COUNT(code));
    pthread_barrier_wait(barrier);
    churn((uintptr_t)code, 20000);
    void **blocks = pointer_array(40000);
    for (int i = 0; i < 40000; i++) blocks[i] = stamped(1000);
    for (int i = 0; i < 40000; i++) verify_and_free(blocks[i]);
    verify_and_free(realloc(stamped(20 * MIB), 90 * MIB));
    void *held = stamped(1000);
    CHECK(!malloc(hidden((size_t)1 << 47)));
    CHECK_AT_MOST(1000, mallinfo2().arena);
    verify_and_free(held);
    malloc_trim(0);
    return NULL;
}

int main(void) {
    pthread_barrier_t barrier;
    CHECK(!pthread_barrier_init(&barrier, NULL, 2));
    pthread_t thread = spawn(sandboxed, &barrier);
    sandboxed(&barrier);
    join(thread);
}
