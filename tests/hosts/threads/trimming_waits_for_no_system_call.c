/* Each system call that the main thread makes while it cleans up waits for another thread's trim. The
 * main thread may then be the one reclaimer, and may hold the other's caches. */
// flags: -rdynamic
#include "clock.h"
#include "filter.h"
#include <semaphore.h>

#define TRIMS 4

static sem_t asked, answered;
static volatile int trims_left;

static void *trim_when_asked(void *unused) {
    for (churn(1, 300); !sem_post(&answered) && !sem_wait(&asked); churn(1, 300)) malloc_trim(0);
    return unused;
}

static void on_call(int number, siginfo_t *info, void *context) {
    if (number == SIGSYS && trims_left > 0) {
        trims_left--;
        sem_post(&asked);
        sem_wait(&answered);
    }
    carry_out(info, context);
}

/* Leaves free pages among live blocks. */
static void make_holes(void) {
    static void *blocks[4000];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(i % 2 ? 200 : 20000);
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 200 > 1) verify_and_free(blocks[i]);
}

int main(int argc, char **argv) {
    make_holes();
    spawn(trim_when_asked, NULL);
    sem_wait(&answered);
    trap_memory_calls(on_call);
    trims_left = TRIMS;
    if (argc > 1 && !strcmp(argv[1], "trim")) malloc_trim(0);
    else light_traffic(50);
    CHECK(trims_left < TRIMS);
}
