/* 100 threads each allocate about 1 MiB and sleep, free a half and sleep, and free the rest. The totals
 * lag by what each has not yet folded in, until the reclaimer has come by. */
// flags: -rdynamic
#include "clock.h"
#include "statistics.h"

enum { THREADS = 100, BLOCKS = 2000 };
static pthread_barrier_t step;

static void rest(void) { pthread_barrier_wait(&step), pthread_barrier_wait(&step); }

static void *work(void *seed) {
    uint64_t state = (uintptr_t)seed;
    void *blocks[BLOCKS];
    for (int i = 0; i < BLOCKS; i++) blocks[i] = malloc(i % 20 ? 16 + next_random(&state) % 500 : 5000);
    rest();
    for (int i = 0; i < BLOCKS; i += 2) free(blocks[i]);
    rest();
    for (int i = 1; i < BLOCKS; i += 2) free(blocks[i]);
    rest();
    return NULL;
}

static long error(void) { return labs((long)mallinfo2().uordblks - (long)statistic("allocated")); }

int main(void) {
    pthread_t threads[THREADS];
    long most = 0;
    CHECK(!pthread_barrier_init(&step, NULL, THREADS + 1));
    for (uintptr_t i = 0; i < THREADS; i++) threads[i] = spawn(work, (void *)i);
    for (int phase = 0; phase < 3; phase++) {
        pthread_barrier_wait(&step);
        if (phase == 0) {
            most = statistic("allocated");
            CHECK_AT_MOST(error(), most / 4);
        }
        light_traffic(50);
        /* Under SLAB, the objects in this thread's array count as live. */
        CHECK_AT_MOST(error(), setting_is("SLUBMALLOC_BACKEND", "slab") ? 64 * KIB : 0);
        pthread_barrier_wait(&step);
    }
    CHECK_AT_MOST(labs((long)statistic("peak_allocated") - most), most / 10);
    /* The calling thread's own calls count at once. */
    size_t before = mallinfo2().uordblks;
    CHECK(malloc(100000) && mallinfo2().uordblks - before >= 100000);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
}
