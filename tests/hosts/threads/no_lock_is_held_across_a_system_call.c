/* At each of the main thread's system calls, another thread uses every tier. A held lock would hang it. */
#include "filter.h"
#include <semaphore.h>

static sem_t asked, answered;
static long calls;
static void *shared[64];

static void *use_everything(void *unused) {
    for (uint64_t state = 1; !sem_wait(&asked); sem_post(&answered)) {
        for (int i = 0; i < 20; i++) replace_shared(shared, COUNT(shared), &state);
        free(HIDDEN(malloc(3 * MIB)));
        if (calls % 16 == 0) malloc_trim(0);
    }
    return unused;
}

static void on_call(int number, siginfo_t *info, void *context) {
    calls += number == SIGSYS;
    sem_post(&asked);
    sem_wait(&answered);
    carry_out(info, context);
}

int main(void) {
    static void *blocks[6000];
    uint64_t state = 2;
    spawn(use_everything, NULL);
    trap_memory_calls(on_call);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(any_size(&state)), replace_shared(shared, COUNT(shared), &state);
    for (size_t size = MIB; size < 200 * MIB; size *= 2) CHECK((blocks[0] = realloc(blocks[0], size)));
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 50 != 1) verify_and_free(blocks[i]);
    malloc_trim(0);
    CHECK(calls > 30);
}
