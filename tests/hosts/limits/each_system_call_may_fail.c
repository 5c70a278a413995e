/* A filter traps the system calls that the library makes, itself or through libc. For each n, one
 * child fails the nth and another fails all from the nth on, through the very first call of the process. */
#define NOT_SERVED
#include "filter.h"
#include <link.h>
#include <ucontext.h>

static long calls, first_failure, last_failure, failures;

static void on_call(int number, siginfo_t *info, void *context) {
    (void)number;
    if (++calls >= first_failure && calls <= last_failure) {
        failures++;
        ((ucontext_t *)context)->uc_mcontext.gregs[REG_RAX] = -ENOMEM;
    } else {
        carry_out(info, context);
    }
}

static int trap_library(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)size, (void)unused;
    if (!strstr(object->dlpi_name, "libslubmalloc")) return 0;
    uint32_t end = 0;
    for (int i = 0; i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_flags & PF_X) end = object->dlpi_phdr[i].p_vaddr + object->dlpi_phdr[i].p_memsz;
    struct sock_filter code[] = {
        ALLOW_OUR_OWN,
        IF_CALLED_FROM(object->dlpi_addr, end, 8),
        LOAD(offsetof(struct seccomp_data, nr)),
        ALLOW(openat), ALLOW(read), ALLOW(close) /* the settings */,
        RETURN(SECCOMP_RET_TRAP),
        LOAD(offsetof(struct seccomp_data, nr)),
        TRAP(munmap), TRAP(mremap), TRAP(madvise),
        RETURN(SECCOMP_RET_ALLOW),
    };
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = on_call, .sa_flags = SA_SIGINFO}, NULL);
    install_filter(code, COUNT(code));
    return 1;
}

/* Writes the first page only, to keep the many runs quick. */
static void *marked(void *block, size_t size) {
    CHECK(block || errno == ENOMEM);
    return block ? stamp(block, size < 4096 ? size : 4096) : NULL;
}

static void drop(void *block) {
    errno = EDOM;
    verify_and_free(block);
    CHECK(errno == EDOM);
}

static void workload(void) {
    static void *blocks[300];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t size = i % 100 == 99 ? 17 * MIB : i % 10 == 9 ? 70000 : i % 3 ? 1000 : 7000;
        errno = 0;
        blocks[i] = marked(i % 50 == 7 ? memalign(2 * MIB, size) : malloc(size), size);
    }
    void *growing = NULL;
    for (size_t size = 600000; size < 80 * MIB; size *= 4) {
        errno = 0;
        void *grown = realloc(growing, size);
        if (grown && growing) verify(grown);
        if (marked(grown, size)) growing = grown;
    }
    drop(growing);
    for (size_t i = 0; i < COUNT(blocks); i += 3) drop(blocks[i]), blocks[i] = NULL;
    malloc_trim(0);
    for (size_t size = 70000; size < 50 * MIB; size *= 24) {
        void *zeroes = calloc(1, size);
        CHECK(!zeroes || all_bytes(zeroes, size < MIB ? size : MIB, 0));
        drop(marked(zeroes, size));
    }
    CHECK(!malloc(hidden((size_t)1 << 47)));
    for (size_t i = 0; i < COUNT(blocks); i++) drop(blocks[i]);
}

static void run(void) {
    for (first_failure = 1;; first_failure++)
        for (int lasting = 0; lasting < 2; lasting++) {
            int status;
            last_failure = lasting ? 1 << 30 : first_failure;
            if (fork() == 0) {
                CHECK(dl_iterate_phdr(trap_library, NULL));
                workload();
                last_failure = 0;
                churn(1, 200);
                _exit(failures ? 0 : 99);
            }
            CHECK(wait(&status) > 0);
            if (status == 99 << 8) _exit(first_failure > 20 ? 0 : 1);
            if (status) fail(__FILE__, __LINE__, "wait status, failed call", status, first_failure);
        }
}

__attribute__((section(".preinit_array"), used)) static void (*early)(void) = run;

int main(void) { return 1; }
