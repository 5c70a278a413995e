/* For some seconds, a cache replaces random values of 16 B to 32 KiB, and now and then loses half. */
#define STALLS
#include "../patterns/pattern.h"

static void run(int index) {
    enum { SLOTS = 50000 };
    uint64_t state = index;
    char **values = slots(SLOTS);
    calls = 1;
    for (int round = 0; round < 3000; round++, usleep(500)) {
        for (int i = 0; i < 100; i++) {
            char **slot = &values[below(&state, round / 750 % 2 ? SLOTS / 2 : SLOTS)];
            size_t size = size_from(&state, 16, 11);
            put(*slot), *slot = touch(get(size), 0, size);
        }
        for (int i = SLOTS / 2; round % 1500 == 750 && i < SLOTS; i++) put(values[i]), values[i] = NULL;
    }
}
