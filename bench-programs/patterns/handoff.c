/* Threads allocate batches of 8 B to 16 KB. They keep most for a while, and hand every third to
 * the next thread to free. */
#include "pattern.h"

enum { BATCH = 100, KEPT = 20, MOST_WAITING = 16 };

struct batch {
    char mark;
    struct batch *next;
    char *blocks[BATCH];
};

static struct {
    _Alignas(64) struct batch *first;
    int waiting;
} inboxes[64];

static void drop(struct batch *batch) {
    for (int i = 0; batch && i < BATCH; i++) put(batch->blocks[i]);
    put((char *)batch);
}

static void drop_inbox(int index) {
    struct batch *batch = __atomic_exchange_n(&inboxes[index].first, NULL, __ATOMIC_ACQUIRE), *next;
    for (; batch; batch = next) {
        next = batch->next;
        drop(batch);
        __atomic_fetch_sub(&inboxes[index].waiting, 1, __ATOMIC_RELAXED);
    }
}

static void run(int index) {
    uint64_t state = index;
    struct batch *kept[KEPT] = {0};
    int next = (index + 1) % threads;
    for (int round = 0; round < 60000 / threads; round++) {
        struct batch *batch = (struct batch *)get(sizeof *batch);
        for (int i = 0; i < BATCH; i++) batch->blocks[i] = get(size_from(&state, 8, 11));
        if (round % 3 == 0 && __atomic_load_n(&inboxes[next].waiting, __ATOMIC_RELAXED) < MOST_WAITING) {
            __atomic_fetch_add(&inboxes[next].waiting, 1, __ATOMIC_RELAXED);
            batch->next = __atomic_load_n(&inboxes[next].first, __ATOMIC_RELAXED);
            while (!__atomic_compare_exchange_n(&inboxes[next].first, &batch->next, batch, 0, __ATOMIC_RELEASE, __ATOMIC_RELAXED)) {}
        } else {
            struct batch **slot = &kept[below(&state, KEPT)];
            drop(*slot), *slot = batch;
        }
        drop_inbox(index);
    }
    for (int i = 0; i < KEPT; i++) drop(kept[i]);
}
