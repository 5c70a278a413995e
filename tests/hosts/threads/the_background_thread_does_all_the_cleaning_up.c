/* A thread drops most of its data and sleeps. The main thread goes on with light traffic, and makes no
 * system call about memory while that data's pages go back. */
#include "filter.h"

static pthread_barrier_t done;
static int calls;

static void on_call(int number, siginfo_t *info, void *context) {
    calls += number == SIGSYS;
    carry_out(info, context);
}

static void *load(void *unused) {
    enum { BLOCKS = 20000 };
    void **blocks = pointer_array(BLOCKS);
    for (int i = 0; i < BLOCKS; i++) blocks[i] = stamped(i % 2 ? 900 : 3000);
    for (int i = 0; i < BLOCKS; i++)
        if (i % 100 > 1) free(blocks[i]);
    pthread_barrier_wait(&done);
    pause();
    return unused;
}

int main(void) {
    CHECK(!pthread_barrier_init(&done, NULL, 2));
    spawn(load, NULL);
    pthread_barrier_wait(&done);
    void *kept = malloc(40);
    for (int i = 0; i < 1000; i++) free(HIDDEN(malloc(40)));
    trap_memory_calls(on_call);
    for (alarm(40); resident() > (long)(12 * MIB); usleep(5000)) free(HIDDEN(malloc(40)));
    CHECK_AT_MOST(calls, 0);
    free(kept);
}
