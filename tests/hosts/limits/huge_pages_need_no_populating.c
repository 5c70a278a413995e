/* Before Linux 5.14 the advice MADV_POPULATE_WRITE fails. */
#include "filter.h"

int main(void) {
    struct sock_filter code[] = {
        LOAD(offsetof(struct seccomp_data, nr)), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3),
        LOAD(offsetof(struct seccomp_data, args[2])), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 23, 0, 1),
        RETURN(SECCOMP_RET_ERRNO | EINVAL), RETURN(SECCOMP_RET_ALLOW),
    };
    install_filter(code, COUNT(code));
    for (size_t i = 0; i < 100 * MIB / 200; i++) stamped(200);
    long huge = proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:");
    if (setting_is("SLUBMALLOC_HUGEPAGES", "never")) return huge != 0;

    /* Unless the machine has none to give. */
    char *probe = mmap(NULL, 8 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    madvise(probe, 8 * MIB, MADV_HUGEPAGE), memset(probe, 1, 8 * MIB);
    if (proc_bytes("/proc/self/smaps_rollup", "AnonHugePages:") == huge) return puts("skipped: no huge pages") < 0;
    /* A first one, and more after it. */
    CHECK(huge >= (long)(4 * MIB));
}
