#include "check.h"

static void *slots[256];
static volatile sig_atomic_t forks, is_child;

static void arm(void) { CHECK(!setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 300}}, NULL)); }

static void handler(int number) {
    pid_t child = fork();
    churn(number, 10);
    is_child = child == 0;
    if (is_child) return;
    expect_success(child);
    if (++forks < 60) arm();
}

/* Sizes that keep to the slow paths and their locks. */
static void step(uint64_t *state) {
    replace_shared(slots, COUNT(slots), state);
    free(malloc(2 * MIB));
    free(aligned_alloc(64, 3000));
}

static void *worker(void *seed) {
    for (uint64_t state = (uintptr_t)seed; forks < 60;) step(&state);
    return NULL;
}

int main(void) {
    sigset_t alarm;
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarm, NULL);
    pthread_t thread = spawn(worker, (void *)1);
    pthread_sigmask(SIG_UNBLOCK, &alarm, NULL);
    signal(SIGALRM, handler);
    arm();
    uint64_t state = 2;
    while (forks < 60 && !is_child) step(&state);
    if (is_child) {
        for (int i = 0; i < 300; i++) step(&state);
        _exit(0);
    }
    join(thread);
}
