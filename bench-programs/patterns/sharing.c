/* Each thread frees one of a row of tiny blocks, then writes hard to tiny blocks of its own.
 * It is slow if those share a cache line with another thread's. */
#include "pattern.h"

static char *row[64];

__attribute__((constructor)) static void allocate_row(void) {
    for (int i = 0; i < 64; i++) row[i] = get(8);
}

static void run(int index) {
    put(row[index]);
    for (int left = 32000 / threads; left > 0; left--) {
        volatile char *block = get(8);
        for (int i = 0; i < 4000; i++) block[1 + i % 4]++;
        put((char *)block);
    }
}
