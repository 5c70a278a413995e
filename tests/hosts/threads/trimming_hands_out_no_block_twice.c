/* For the given number of seconds, more threads than there are CPUs stay on their fast paths while
 * one takes their slabs. Under an emulator they are preempted in the middle of instructions too. */
#include "check.h"
#include <time.h>

static int stop;

static void *work(void *number) {
    size_t *blocks[16];
    for (size_t mark = (size_t)number << 48; !__atomic_load_n(&stop, __ATOMIC_RELAXED); mark += COUNT(blocks)) {
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = malloc(48), blocks[i][2] = mark + i;
        for (size_t i = 0; i < COUNT(blocks); i++) CHECK(blocks[i][2] == mark + i);
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    }
    return NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    pthread_t threads[12];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(work, (void *)i);
    for (time_t end = time(NULL) + atol(argv[1]); time(NULL) <= end; usleep(500)) malloc_trim(0);
    __atomic_store_n(&stop, 1, __ATOMIC_RELAXED);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}
