/* UCX and Open MPI patch libc's own functions, so every call that takes pages away must come from there.
 * Their hooks allocate. Nor may mremap fail for a block that lies across two mappings. */
#include "filter.h"

static long discards, unmaps, remaps;

static void on_call(int number, siginfo_t *info, void *context) {
    static __thread int depth;
    long advice = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RDX];
    int call = info->si_syscall;
    if (number == SIGSYS && call != SYS_mmap && (call != SYS_madvise || advice == MADV_DONTNEED)) {
        Dl_info caller, libc;
        CHECK(dladdr(info->si_call_addr, &caller) && dladdr(dlsym(RTLD_DEFAULT, "munmap"), &libc));
        CHECK(caller.dli_fbase == libc.dli_fbase);
        ++*(call == SYS_madvise ? &discards : call == SYS_munmap ? &unmaps : &remaps);
        if (depth++ == 0) verify_and_free(stamped(100)), verify_and_free(stamped(5000));
        depth--;
    }
    CHECK(carry_out(info, context) != -EFAULT);
}

int main(void) {
    static void *small[40000];
    char *buffers[4] = {0};
    uint64_t state = 1;
    trap_memory_calls(on_call);
    for (size_t size = 100000, made = 0; size < 40 * MIB; size += size / 4) {
        for (int i = 0; i < 4; i++) buffers[i] = stamp(realloc(buffers[i], size + i * 5000), size);
        for (int i = 0; i < 1000; i++) small[made++] = stamped(16 + next_random(&state) % 3000);
    }
    for (int i = 0; i < 4; i++) verify_and_free(buffers[i]);
    for (size_t i = 0; i < COUNT(small); i++) verify_and_free(small[i]);
    malloc_trim(0);
    CHECK(discards > 0 && unmaps > 0 && remaps > 4);
}
