/* Producers hand small blocks to consumers, 250 at a time. */
#include "pattern.h"

enum { BATCH = 250, DEPTH = 16 };

static struct queue {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    long written, read;
    char *batches[DEPTH][BATCH];
} queues[64];

static void advance(struct queue *queue, long *count) {
    pthread_mutex_lock(&queue->lock);
    ++*count;
    pthread_cond_broadcast(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
}

static void wait_unless_held(struct queue *queue, long held) {
    pthread_mutex_lock(&queue->lock);
    while (queue->written - queue->read == held) pthread_cond_wait(&queue->changed, &queue->lock);
    pthread_mutex_unlock(&queue->lock);
}

/* Even threads produce and odd ones consume; a lone thread does both. */
static void run(int index) {
    uint64_t state = index;
    struct queue *queue = &queues[index / 2];
    for (long batch = 0; batch < 24000 / ((threads + 1) / 2); batch++) {
        char **blocks = queue->batches[batch % DEPTH];
        if (index % 2 == 0) {
            wait_unless_held(queue, DEPTH);
            for (int i = 0; i < BATCH; i++) blocks[i] = get(small_size(&state));
            advance(queue, &queue->written);
        }
        if (index % 2 == 1 || threads == 1) {
            wait_unless_held(queue, 0);
            for (int i = 0; i < BATCH; i++) put(blocks[i]);
            advance(queue, &queue->read);
        }
    }
}
