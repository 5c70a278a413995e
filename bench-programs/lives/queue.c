/* A queue of messages backs up to 250 MiB while its four consumers are away, and then drains. */
#include "life.h"

enum { MESSAGES = 200000, CONSUMERS = 4 };
static char **messages;

static void consume(int index) {
    for (int i = index; i < MESSAGES; i += CONSUMERS) drop(messages[i]);
}

static void live(void) {
    uint64_t state = 1;
    messages = slots(MESSAGES);
    for (int i = 0; i < MESSAGES; i++) messages[i] = make(size_from(&state, 32, 8));
    health_checks(10);
    on_pool(CONSUMERS, consume);
    munmap(messages, MESSAGES * sizeof *messages);
}
