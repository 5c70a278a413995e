/* Threads work in short spells while one takes their caches again and again, signal handlers allocate,
 * and children are forked. */
#include "check.h"

static void *shared[512];
static int stop;

HANDLER static void on_alarm(int number) {
    static __thread uint64_t state;
    int saved = errno;
    state += number;
    replace_shared(shared, COUNT(shared), &state);
    errno = saved;
}

static void *work(void *seed) {
    uint64_t state = (uintptr_t)seed;
    while (!__atomic_load_n(&stop, __ATOMIC_RELAXED)) {
        for (int i = 0; i < 300; i++) verify_and_free(stamped(48 + i % 3 * 16));
        for (int i = 0; i < 30; i++) replace_shared(shared, COUNT(shared), &state);
        usleep(next_random(&state) % 400);
    }
    return NULL;
}

static void *trim(void *unused) {
    while (!__atomic_load_n(&stop, __ATOMIC_RELAXED)) malloc_trim(0), usleep(100);
    return unused;
}

int main(void) {
    pthread_t threads[6];
    sigset_t alarm;
    for (uintptr_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(i < 2 ? trim : work, (void *)i);
    sigemptyset(&alarm), sigaddset(&alarm, SIGALRM), sigprocmask(SIG_BLOCK, &alarm, NULL);
    on_timer(on_alarm, 500);
    for (int i = 0; i < 40; i++) {
        pid_t child = fork();
        if (child == 0) {
            churn(i, 200), malloc_trim(0);
            /* qemu-user 7.2 fails an assertion of its own if such a child starts a thread. */
            if (!getenv("TEST_RUNNER")) join(spawn(churn_thread, NULL));
            _exit(0);
        }
        expect_success(child);
        usleep(3000);
    }
    __atomic_store_n(&stop, 1, __ATOMIC_RELAXED);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    for (size_t i = 0; i < COUNT(shared); i++) verify_and_free(shared[i]);
}
