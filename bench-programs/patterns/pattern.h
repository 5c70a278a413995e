/* What the patterns share. Each takes a number of threads, prints "name value" lines, and writes
 * to its blocks as a program would. With -DLATENCY each call is timed instead, and with STALLS defined
 * its CPU time is taken. */
#pragma once
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)

static inline long resident_kib(void) {
    char text[128] = {0};
    int fd = open("/proc/self/statm", O_RDONLY);
    if (read(fd, text, sizeof text - 1) <= 0 || close(fd)) exit(2);
    return atol(strchr(text, ' ')) * (getpagesize() / 1024);
}

static inline uint64_t read_ns(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static inline uint64_t now_ns(void) { return read_ns(CLOCK_MONOTONIC); }

#if defined LATENCY || defined STALLS
/* Calls by their time: 16 buckets for each doubling. */
static uint64_t histogram[64][64 * 16];
static __thread unsigned lane, calls;

static inline void record(uint64_t ns) {
    int shift = 59 - __builtin_clzll(ns | 16);
    __atomic_fetch_add(&histogram[lane][shift * 16 + (ns >> shift)], 1, __ATOMIC_RELAXED);
}

/* The time that all but `spared` in a million calls stay within. */
static unsigned long long percentile(uint64_t spared) {
    uint64_t total = 0, seen = 0;
    for (int i = 0; i < 64 * 64 * 16; i++) total += histogram[i % 64][i / 64];
    for (int i = 0; total && i < 64 * 64 * 16; i++)
        if ((seen += histogram[i % 64][i / 64]) * 1000000 >= total * (1000000 - spared)) {
            int bucket = i / 64, shift = bucket < 32 ? 0 : bucket / 16 - 1;
            return (unsigned long long)(bucket - shift * 16) << shift;
        }
    return 0;
}
#endif

#if defined STALLS
/* The calls of threads that have set `calls` count. */
#define TIMED(statement)                                                   \
    do {                                                                   \
        uint64_t start_ = calls ? read_ns(CLOCK_THREAD_CPUTIME_ID) : 0;    \
        statement;                                                         \
        if (start_) record(read_ns(CLOCK_THREAD_CPUTIME_ID) - start_);     \
    } while (0)

static void report(void) { printf("p9999_cpu_ns %llu\nworst_cpu_ns %llu\n", percentile(100), percentile(0)); }
#elif defined LATENCY
/* One call in four is timed. */
#define TIMED(statement)                                           \
    do {                                                           \
        calls = calls * 1103515245 + 12345;                        \
        uint64_t start_ = calls >> 30 ? 0 : now_ns();              \
        statement;                                                 \
        if (start_) record(now_ns() - start_);                     \
    } while (0)

static void report(void) {
    if (percentile(0)) printf("p999_ns %llu\n", percentile(1000));
}
#else
#define TIMED(statement) statement

static inline void report(void) { printf("rss_after_kib %ld\n", resident_kib()); }
#endif

static inline char *checked(void *block) {
    if (!block) exit(1);
    return block;
}

/* A block, with its first and last bytes written. */
static inline char *get(size_t size) {
    char *block;
    TIMED(block = malloc(size));
    checked(block)[0] = 1;
    block[size - 1] = 1;
    return block;
}

/* Writes to each page. */
static inline char *touch(char *block, size_t from, size_t to) {
    for (size_t at = from; at < to; at += 4096) checked(block)[at] = 1;
    return block;
}

/* Reads a block and frees it. NULL is passed over. */
static inline void put(char *block) {
    if (!block) return;
    if (*(volatile char *)block != 1) abort();
    TIMED(free(block));
}

static inline uint32_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return *state >> 32;
}

static inline size_t below(uint64_t *state, size_t limit) { return (uint64_t)next_random(state) * limit >> 32; }

/* From `low` up to `low << doublings`, each doubling as likely as any other. */
static inline size_t size_from(uint64_t *state, size_t low, int doublings) {
    size_t base = low << below(state, doublings);
    return base + below(state, base);
}

static inline size_t small_size(uint64_t *state) { return size_from(state, 8, 6); }

/* An array of null pointers that is no part of the heap. */
static inline char **slots(size_t count) {
    return mmap(NULL, count * sizeof(char *), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static inline void put_all(char **blocks, size_t count) {
    for (size_t i = 0; i < count; i++) put(blocks[i]);
    munmap(blocks, count * sizeof(char *));
}

#ifndef OWN_MAIN
static int threads;

/* The pattern itself, on thread `index` of `threads`. */
static void run(int index);

static void *start(void *index) {
#ifdef LATENCY
    lane = (intptr_t)index % 64;
#endif
    run((intptr_t)index);
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t others[64];
    threads = argc > 1 ? atoi(argv[1]) : 1;
    if (threads < 1 || threads > 64) return 2;
    for (intptr_t i = 1; i < threads; i++)
        if (pthread_create(&others[i], NULL, start, (void *)i)) return 2;
    start(NULL);
    for (int i = 1; i < threads; i++) pthread_join(others[i], NULL);
    report();
}
#endif
