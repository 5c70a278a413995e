#include "check.h"

static void idles_down(void) {
    long before = resident();
    free(stamped(10 * MIB));
    for (int i = 0; resident() > before + (long)MIB; i++) CHECK(i < 400 && !usleep(50000));
}

int main(void) {
    /* Were the thread to take this signal, it would end the process. */
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGTERM);
    pid_t child = fork();
    idles_down();
    if (child == 0) _exit(0);
    expect_success(child);
    CHECK(sigwaitinfo(&set, NULL) == SIGTERM);
    /* Nor does it keep the process alive. */
    pthread_exit(NULL);
}
