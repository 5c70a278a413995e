/* A made-up clock, so that a test of what takes seconds neither waits nor depends on the machine's
 * load. It replaces the coarse clock, which is the one that paces the reclaimer, and stands still
 * until the test moves it. A program that includes this needs "// flags: -rdynamic". */
#pragma once
#include "check.h"
#include <sys/syscall.h>
#include <time.h>

static long made_up_ms = 1000;

int clock_gettime(clockid_t clock, struct timespec *time) {
    long ms = __atomic_load_n(&made_up_ms, __ATOMIC_RELAXED);
    if (clock != CLOCK_MONOTONIC_COARSE) return syscall(SYS_clock_gettime, clock, time);
    time->tv_sec = ms / 1000;
    time->tv_nsec = ms % 1000 * 1000000;
    return 0;
}

static inline void let_pass(long ms) { __atomic_fetch_add(&made_up_ms, ms, __ATOMIC_RELAXED); }

/* Ten seconds in which the calling thread serves a request every `period_ms`. That is a small block
 * for each 20 ms, since no call cleans up for long. */
static inline void light_traffic(long period_ms) {
    for (long left = 10000; left > 0; left -= period_ms) {
        let_pass(period_ms);
        for (long ms = 0; ms < period_ms; ms += 20) free(HIDDEN(malloc(40)));
    }
}
