/* A thread has a batch of remote frees open on a slab when another's trim gets to that slab. It then frees
 * an object again, whose page the trim may return. The trim is held up in an earlier slab's madvise. */
#include "filter.h"
#include "mistakes.h"
#include <semaphore.h>

enum { SIZE = 512, OBJECTS = 64 * KIB / SIZE };
static char *slab[OBJECTS], *earlier[4 * OBJECTS];
static sem_t go, done;
static volatile int is_trimming;

static void *free_in_a_batch(void *unused) {
    free(HIDDEN(malloc(SIZE * 2)));
    sem_post(&done), sem_wait(&go);
    /* The first few dozen wait in a queue. */
    for (int i = 1; i <= 40; i++) free(slab[OBJECTS - i]);
    sem_post(&done), sem_wait(&go);
    free(slab[OBJECTS / 4]);
    _exit(0);
    return unused;
}

static void on_call(int number, siginfo_t *info, void *context) {
    long advice = ((ucontext_t *)context)->uc_mcontext.gregs[REG_RDX];
    if (number == SIGSYS && is_trimming && info->si_syscall == SYS_madvise && advice == MADV_DONTNEED)
        is_trimming = 0, sem_post(&go), sem_wait(&done);
    carry_out(info, context);
}

static void commit(int unused) {
    (void)unused;
    /* Smaller classes are trimmed first. */
    for (size_t i = 0; i < COUNT(earlier); i++) earlier[i] = stamped(SIZE / 4);
    while ((uintptr_t)(slab[0] = stamped(SIZE)) % (64 * KIB)) {}
    for (int i = 1; i < OBJECTS; i++) CHECK((slab[i] = stamped(SIZE)) == slab[0] + i * SIZE);
    sem_init(&go, 0, 0), sem_init(&done, 0, 0);
    pthread_t thread = spawn(free_in_a_batch, NULL);
    sem_wait(&done);
    for (size_t i = 1; i < COUNT(earlier); i++) free(earlier[i]);
    for (int i = 1; i < OBJECTS / 2; i++) free(slab[i]);
    trap_memory_calls(on_call);
    is_trimming = 1, malloc_trim(0);
    CHECK(!is_trimming);
    sem_post(&go), join(thread);
}

int main(void) { expect_stop(commit, 0, SIZE, "double free"); }
