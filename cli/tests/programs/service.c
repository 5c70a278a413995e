/* A service with two threads. "cache" keeps some of what it allocates, and "steady" frees all of it at
 * once, so that it never leaves the fast paths. With an argument, it is only that one, or idle.
 *
 * A file in the working folder makes it do something once: the file's name says what. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#define MIB (1 << 20)

static void *volatile sink;

__attribute__((noipa)) void load_configuration(void) { sink = memset(malloc(20 * MIB), 1, 20 * MIB); }
__attribute__((noipa)) void remember_session(void) { sink = memset(malloc(2000), 1, 2000); }
__attribute__((noipa)) void serve_request(void) { free(sink = malloc(5000)); }

static void *cache(void *unused) {
    prctl(PR_SET_NAME, "cache \"1\"");
    for (;; usleep(2000))
        for (int i = 0; i < 20; i++) remember_session(), serve_request();
    return unused;
}

static int is_told(const char *what) { return unlink(what) == 0; }

static void obey(void) {
    static void *blocks[200], *mapping;
    if (is_told("fill")) {
        int got = 0;
        while (got < 200 && (blocks[got] = malloc(MIB))) memset(blocks[got++], 1, MIB);
        dprintf(1, "filled %d\n", got);
        while (got > 0) free(blocks[--got]);
        dprintf(1, "freed\n");
    }
    if (is_told("map")) mapping = mmap(NULL, 200 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    if (is_told("unmap")) munmap(mapping, 200 * MIB);
    if (is_told("read-zeroes")) {
        volatile char *zeroes = calloc(200, MIB);
        for (int i = 0; i < 200 * MIB; i += 4096) zeroes[i];
        dprintf(1, "read\n");
    }
    if (is_told("read-freed"))
        for (int i = 0; i < 10000000; i++) free(sink = malloc(100)), *(volatile char *)sink;
}

int main(int argc, char **argv) {
    const char *only = argc > 1 ? argv[1] : "";
    pthread_t thread;
    /* Lets a sibling read it, under Yama. */
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    prctl(PR_SET_NAME, "steady");
    load_configuration();
    if (!*only) pthread_create(&thread, NULL, cache, NULL);
    for (int i = 0; i < 2000; i++) free(sink = malloc(100));
    dprintf(1, "ready\n");
    while (!strcmp(only, "idle") && !is_told("wake")) usleep(2000);
    for (alarm(60);; usleep(1000)) {
        for (int i = 0; i < 20; i++) {
            void *volatile block = malloc(100);
            free(block);
        }
        obey();
    }
}
