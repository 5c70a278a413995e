/* seccomp filters. */
#pragma once
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/syscall.h>

#define LOAD(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW(call) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), RETURN(SECCOMP_RET_ALLOW)

#define TRAP(call) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), RETURN(SECCOMP_RET_TRAP)

/* The next `lines` apply only to a call from the `len` bytes at `start`. */
#define IF_CALLED_FROM(start, len, lines)                                                                            \
    LOAD(offsetof(struct seccomp_data, instruction_pointer)), BPF_STMT(BPF_ALU | BPF_SUB | BPF_K, (uint32_t)(start)), \
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, len, lines, 0)

/* Lets through the calls that `carry_out` makes. */
#define ALLOW_OUR_OWN IF_CALLED_FROM((uintptr_t)dlsym(RTLD_DEFAULT, "syscall"), 112, 1), RETURN(SECCOMP_RET_ALLOW)

static inline void install_filter(struct sock_filter *code, size_t len) {
    struct sock_fprog program = {(unsigned short)len, code};
    CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

#ifdef __x86_64__
/* For a handler of SIGSYS: makes the call that was trapped, and returns the kernel's result. */
static inline long carry_out(siginfo_t *info, void *context) {
    greg_t *r = ((ucontext_t *)context)->uc_mcontext.gregs;
    int saved = errno;
    long result = syscall(info->si_syscall, r[REG_RDI], r[REG_RSI], r[REG_RDX], r[REG_R10], r[REG_R8], r[REG_R9]);
    r[REG_RAX] = result == -1 ? -errno : result;
    errno = saved;
    return r[REG_RAX];
}

/* Has `handler` run in place of each of this thread's calls that change mappings. */
static inline void trap_memory_calls(void (*handler)(int, siginfo_t *, void *)) {
    struct sock_filter code[] = {
        ALLOW_OUR_OWN, LOAD(offsetof(struct seccomp_data, nr)),
        TRAP(mmap), TRAP(munmap), TRAP(mremap), TRAP(madvise), RETURN(SECCOMP_RET_ALLOW),
    };
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = handler, .sa_flags = SA_SIGINFO | SA_NODEFER}, NULL);
    install_filter(code, COUNT(code));
}
#endif
