/* A thread that trims is stopped at its nth reading of the fine clock. For some n it then holds
 * other threads' records. One of those makes its calls meanwhile. */
// flags: -rdynamic
#include "statistics.h"
#include <semaphore.h>
#include <sys/syscall.h>
#include <time.h>

static sem_t go, done;
static __thread volatile int readings_left;
static void *slots[64];

int clock_gettime(clockid_t clock, struct timespec *time) {
    static __thread uint64_t us;
    if (clock != CLOCK_MONOTONIC || !readings_left) return syscall(SYS_clock_gettime, clock, time);
    us += 200, time->tv_sec = us / 1000000, time->tv_nsec = us % 1000000 * 1000;
    if (--readings_left == 0) sem_post(&go), sem_wait(&done);
    return 0;
}

static void *serve(void *unused) {
    for (uint64_t state = 1;; sem_post(&done)) {
        sem_wait(&go);
        for (int i = 0; i < 500; i++) replace_shared(slots, COUNT(slots), &state);
    }
    return unused;
}

int main(void) {
    alarm(30);
    spawn(serve, NULL);
    for (int stop = 1; stop <= 4; stop++) {
        sem_post(&go), sem_wait(&done);
        readings_left = stop;
        malloc_trim(0);
        readings_left = 0;
    }
    CHECK(statistic("reserve\":{\"allocs") >= 400);
    for (size_t i = 0; i < COUNT(slots); i++) verify_and_free(slots[i]);
}
