/* What the lives of a service share. Each does its work, and then serves only health checks for twelve
 * seconds. A thread that never allocates prints "sample SECONDS RESIDENT_KIB LIVE_KIB" five times a second. */
#pragma once
#define OWN_MAIN
#include "../patterns/pattern.h"

/* The busy part of the life. */
static void live(void);

static long live_bytes;

/* A block that is written all through, and starts with its size. */
static inline char *make(size_t size) {
    char *block = memset(checked(malloc(size)), 1, size);
    memcpy(block, &size, sizeof size);
    __atomic_fetch_add(&live_bytes, size, __ATOMIC_RELAXED);
    return block;
}

static inline void drop(char *block) {
    if (block) __atomic_fetch_sub(&live_bytes, *(size_t *)block, __ATOMIC_RELAXED);
    free(block);
}

static inline void health_checks(int tenths) {
    for (; tenths > 0; tenths--) {
        char *request = make(200), *reply = make(64);
        drop(request), drop(reply);
        usleep(100000);
    }
}

static pthread_barrier_t pool_done;
static void (*pool_job)(int);

static void *pool_thread(void *index) {
    pool_job((intptr_t)index);
    pthread_barrier_wait(&pool_done);
    for (;;) pause();
    return NULL;
}

/* Runs `job` on each thread of a pool. The threads then sleep for good. */
static inline void on_pool(int size, void (*job)(int)) {
    pthread_t thread;
    pool_job = job;
    pthread_barrier_init(&pool_done, NULL, size + 1);
    for (intptr_t i = 0; i < size; i++)
        if (pthread_create(&thread, NULL, pool_thread, (void *)i)) exit(2);
    pthread_barrier_wait(&pool_done);
}

static uint64_t born;

static void sample(void) {
    char line[80];
    long live_kib = __atomic_load_n(&live_bytes, __ATOMIC_RELAXED) / 1024;
    int len = snprintf(line, sizeof line, "sample %lu.%lu %ld %ld\n", (now_ns() - born) / 1000000000,
                       (now_ns() - born) / 100000000 % 10, resident_kib(), live_kib);
    if (write(1, line, len) < 0) exit(2);
}

static void *sampler(void *unused) {
    for (;; usleep(200000)) sample();
    return unused;
}

/* Ends a life while it is still under load. */
static inline void finish(void) {
    sample();
    _exit(0);
}

int main(void) {
    pthread_t thread;
    born = now_ns();
    if (pthread_create(&thread, NULL, sampler, NULL)) return 2;
    live();
    health_checks(120);
    finish();
}
