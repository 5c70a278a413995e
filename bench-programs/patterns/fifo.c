/* A queue of 20,000 small blocks. */
#include "pattern.h"

static void run(int index) {
    enum { LIVE = 20000 };
    uint64_t state = index;
    char **queue = slots(LIVE);
    for (int lap = 0; lap < 400; lap++)
        for (int i = 0; i < LIVE; i++) put(queue[i]), queue[i] = get(small_size(&state));
    put_all(queue, LIVE);
}
