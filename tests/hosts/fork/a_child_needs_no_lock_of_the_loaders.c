/* One thread is going through the loaded objects, as it does to throw an exception, while another
 * forks. The child inherits the lock on their list, and nobody will release it. */
#include "check.h"
#include <link.h>

static pthread_barrier_t step;

static int pause_in_the_list(struct dl_phdr_info *info, size_t size, void *unused) {
    (void)info, (void)size, (void)unused;
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
    return 1;
}

static void *look(void *unused) {
    dl_iterate_phdr(pause_in_the_list, NULL);
    return unused;
}

static void on_signal(int number) { churn(number, 50); }

int main(void) {
    CHECK(!pthread_barrier_init(&step, NULL, 2));
    pthread_t thread = spawn(look, NULL);
    pthread_barrier_wait(&step);
    pid_t child = fork();
    if (child == 0) {
        alarm(20);
        churn(1, 500);
        signal(SIGUSR1, on_signal), raise(SIGUSR1);
        free(strdup("from inside another object"));
        _exit(0);
    }
    pthread_barrier_wait(&step);
    expect_success(child);
    join(thread);
}
