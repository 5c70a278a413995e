/* A collector in a process with a second, idle thread: of 400,000 small objects it frees two thirds
 * in random order, and the program allocates as many again. */
#include "pattern.h"

static void *idle(void *unused) {
    put(get(100));
    pause();
    return unused;
}

static void run(int index) {
    size_t live = 400000 / threads;
    uint64_t state = index;
    char **objects = slots(live);
    pthread_t thread;
    if (index == 0 && pthread_create(&thread, NULL, idle, NULL)) exit(2);
    for (int cycle = 0; cycle < 10; cycle++) {
        for (size_t i = 0; i < live; i++)
            if (!objects[i]) objects[i] = get(size_from(&state, 16, 4));
        for (size_t i = 0; i < live * 2 / 3; i++) {
            char **victim = &objects[i + below(&state, live - i)], *dead = *victim;
            *victim = objects[i], objects[i] = NULL;
            put(dead);
        }
    }
    put_all(objects, live);
}
