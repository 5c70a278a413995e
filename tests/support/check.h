/* What the test programs share. Each exits with 0 if its behaviour holds. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition, 0, 0))
#define CHECK_AT_MOST(value, bound)                                                    \
    do {                                                                               \
        long value_ = (long)(value), bound_ = (long)(bound);                           \
        if (value_ > bound_) fail(__FILE__, __LINE__, #value " <= " #bound, value_, bound_); \
    } while (0)

__attribute__((noreturn)) static inline void fail(const char *file, int line, const char *what,
                                                  long value, long bound) {
    char text[512];
    int len = snprintf(text, sizeof text, "%s:%d: failed: %s (%ld, %ld)\n", file, line, what, value, bound);
    _exit(write(2, text, len) < 0 ? 2 : 1);
}

static inline int setting_is(const char *name, const char *value) {
    return getenv(name) && !strcasecmp(getenv(name), value);
}

#ifndef NOT_SERVED
/* No test counts unless a block from malloc is in slubmalloc's memory, or, under the glibc
 * backend, malloc is at least slubmalloc's function. */
__attribute__((constructor)) static void prove_that_slubmalloc_serves(void) {
    int (*node_of)(const void *) = (int (*)(const void *))dlsym(RTLD_DEFAULT, "slm_node_of");
    Dl_info ours, theirs;
    CHECK(node_of && dladdr((void *)node_of, &ours) && dladdr(dlsym(RTLD_DEFAULT, "malloc"), &theirs));
    CHECK(ours.dli_fbase == theirs.dli_fbase);
    void *block = calloc(1, 1);
    CHECK((node_of(block) < 0) == setting_is("SLUBMALLOC_BACKEND", "glibc"));
    free(block);
}
#endif

/* Hides a value from the compiler, which knows what misuse of malloc looks like. */
static inline size_t hidden(size_t value) {
    __asm__ volatile("" : "+r"(value));
    return value;
}
#define HIDDEN(pointer) ((char *)hidden((size_t)(pointer)))

static inline uint64_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return *state >> 33;
}

/* Mostly small, and now and then of every tier. At least 16. */
static inline size_t any_size(uint64_t *state) {
    static const size_t limits[] = {64, 64, 128, 256, 256, 1024, 1024, 5000, 5000, 40000};
    uint64_t pick = next_random(state) % 401;
    return 16 + next_random(state) % (pick == 400 ? 700000 : limits[pick % 10]);
}

/* A stamped block starts with its size, and the rest is a byte that follows from that. */
static inline void *stamp(void *block, size_t size) {
    CHECK(block && (uintptr_t)block % 16 == 0);
    memset(block, size % 251, size);
    memcpy(block, &size, sizeof size);
    return block;
}

static inline void *stamped(size_t size) { return stamp(malloc(size), size); }

static inline int all_bytes(const void *block, size_t len, int byte) {
    const unsigned char *bytes = (const unsigned char *)block;
    return len == 0 || (bytes[0] == byte && !memcmp(bytes, bytes + 1, len - 1));
}

static inline size_t verify(void *block) {
    size_t size = *(size_t *)block;
    CHECK(size >= 16 && size <= malloc_usable_size(block));
    CHECK(all_bytes((char *)block + 8, size - 8, size % 251));
    return size;
}

static inline void verify_and_free(void *block) {
    if (block) verify(block);
    free(block);
}

/* Replaces a stamped block, or NULL, by a new one: through malloc, calloc or realloc. */
static inline void *replace(void *block, uint64_t *state) {
    size_t size = any_size(state), way = next_random(state) % 8;
    if (way == 0 && block) {
        size_t old = verify(block);
        block = realloc(block, size);
        CHECK(block && all_bytes((char *)block + 8, (old < size ? old : size) - 8, old % 251));
        return stamp(block, size);
    }
    verify_and_free(block);
    block = way == 1 ? calloc(1, size) : malloc(size);
    CHECK(block && (way != 1 || all_bytes(block, size, 0)));
    return stamp(block, size);
}

/* Replaces one of `count` blocks that threads and signal handlers share. */
static inline void replace_shared(void **slots, size_t count, uint64_t *state) {
    void **slot = &slots[next_random(state) % count];
    void *block = replace(__atomic_exchange_n(slot, NULL, __ATOMIC_ACQ_REL), state);
    verify_and_free(__atomic_exchange_n(slot, block, __ATOMIC_ACQ_REL));
}

static inline void churn(uint64_t seed, int steps) {
    void *slots[64] = {0};
    for (int i = 0; i < steps; i++) replace_shared(slots, COUNT(slots), &seed);
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
}

static inline void *churn_thread(void *seed) {
    churn((uintptr_t)seed, 500);
    return NULL;
}

static inline pthread_t spawn(void *(*run)(void *), void *argument) {
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, run, argument));
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    CHECK(!pthread_join(thread, &result));
    return result;
}

static inline void expect_success(pid_t child) {
    int status;
    CHECK(child > 0);
    while (waitpid(child, &status, 0) < 0) CHECK(errno == EINTR);
    CHECK_AT_MOST(status, 0);
}

/* A figure in kB from a file in /proc, in bytes, read without allocating. */
static inline long proc_bytes(const char *path, const char *key) {
    char text[4096] = {0};
    int fd = open(path, O_RDONLY);
    CHECK(fd >= 0 && read(fd, text, sizeof text - 1) > 0 && strstr(text, key));
    close(fd);
    return atol(strstr(text, key) + strlen(key)) * 1024;
}

/* Whether a short file is there and has `words` in it. */
static inline int proc_has(const char *path, const char *words) {
    char text[256] = {0};
    int fd = open(path, O_RDONLY), has = fd >= 0 && read(fd, text, sizeof text - 1) > 0 && strstr(text, words);
    close(fd);
    return has;
}

static inline long resident(void) { return proc_bytes("/proc/self/smaps_rollup", "Anonymous:"); }
static inline long peak_resident(void) { return proc_bytes("/proc/self/status", "VmHWM:"); }
static inline long address_space(void) { return proc_bytes("/proc/self/status", "VmSize:"); }

static inline long mappings(void) {
    long lines = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int c; (c = getc(maps)) != EOF;) lines += c == '\n';
    fclose(maps);
    return lines;
}

/* A resident array that is no part of the heap. */
static inline void **pointer_array(size_t count) {
    void *array = mmap(NULL, count * sizeof(void *), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    CHECK(array != MAP_FAILED);
    return (void **)array;
}

static inline void shuffle(void **array, size_t count, uint64_t seed) {
    for (size_t i = count; i > 1; i--) {
        size_t j = next_random(&seed) % i;
        void *last = array[i - 1];
        array[i - 1] = array[j];
        array[j] = last;
    }
}

/* qemu-x86_64 7.2 starts a signal handler with a misaligned stack. */
#ifdef __x86_64__
#define HANDLER __attribute__((force_align_arg_pointer))
#else
#define HANDLER
#endif

static inline void on_timer(void (*handler)(int), long microseconds) {
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    signal(SIGALRM, handler);
    CHECK(!setitimer(ITIMER_REAL, &timer, NULL));
}

#ifdef __x86_64__
/* With the trap flag set, SIGTRAP arrives after every instruction. */
static inline void single_step(int on) {
    __asm__ volatile("add $-128, %%rsp; pushf; andq $~0x100, (%%rsp); orq %0, (%%rsp); popf; sub $-128, %%rsp"
                     : : "r"(on ? 0x100L : 0L) : "memory", "cc");
}
#endif
