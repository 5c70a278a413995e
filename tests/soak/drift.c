/* SECONDS: a threaded server whose load rises, changes its sizes and falls, round after round. Threads
 * and heaps come and go, a timer's handler allocates, and the main thread forks and trims. Every block checks
 * itself. It prints each round's mean figures, and fails if those of the last rounds have grown. */
#include "statistics.h"
#include <time.h>

enum { ROUNDS = 12, WORKERS = 8, VALUES = 30000, REQUESTS_PER_THREAD = 300 };
enum { RESIDENT, ADDRESSES, MAPPINGS, METADATA, FIGURES };

static void *values[VALUES], *of_handler[64];
/* How far the round has come, in thousandths. */
static _Atomic unsigned phase;
static _Atomic int is_over;
static _Atomic uint64_t seeds;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* A tenth at the start and the end of a round, and all in its middle. */
static size_t values_wanted(void) { return VALUES / 10 + VALUES * 9 / 10 * (500 - abs((int)phase - 500)) / 500; }

static void store(uint64_t *state) {
    size_t index = next_random(state) % VALUES, usual = (size_t)64 << phase / 125;
    size_t size = next_random(state) % 4 ? usual / 2 + next_random(state) % usual : any_size(state);
    void *value = index < values_wanted() ? stamped(size) : NULL;
    verify_and_free(__atomic_exchange_n(&values[index], value, __ATOMIC_ACQ_REL));
}

static void query_in_a_heap(uint64_t *state) {
    slm_heap *heap = slm_heap_create("query", 0);
    void *rows[100];
    CHECK(heap);
    for (size_t i = 0; i < COUNT(rows); i++) {
        size_t size = any_size(state);
        rows[i] = stamp(slm_heap_malloc(heap, size), size);
    }
    for (size_t i = 0; i < COUNT(rows); i++) i % 3 ? (void)verify(rows[i]) : verify_and_free(rows[i]);
    slm_heap_destroy(heap);
}

static void grow_a_reply(size_t longest) {
    char *reply = stamped(1000);
    for (size_t size = 1500; size < longest; size += size / 2) {
        CHECK((reply = realloc(reply, size)));
        verify(reply), stamp(reply, size);
    }
    verify_and_free(reply);
}

static void *serve(void *seed) {
    uint64_t state = (uintptr_t)seed;
    for (int request = 0; request < REQUESTS_PER_THREAD && !is_over; request++) {
        for (int i = 0; i < 50; i++) store(&state);
        churn(next_random(&state), 30);
        if (next_random(&state) % 20 == 0) query_in_a_heap(&state);
        if (next_random(&state) % 200 == 0) grow_a_reply(MIB << next_random(&state) % 6);
        usleep(500);
    }
    return NULL;
}

static void *keep_a_worker(void *unused) {
    while (!is_over) join(spawn(serve, (void *)++seeds));
    return unused;
}

HANDLER static void on_tick(int signal) {
    int before = errno;
    uint64_t state = ++seeds + signal;
    replace_shared(of_handler, COUNT(of_handler), &state);
    errno = before;
}

static void take_a_snapshot(void) {
    pid_t child = fork();
    if (child) return expect_success(child);
    for (size_t i = ++seeds % 16; i < VALUES; i += 16) verify_and_free(values[i]);
    join(spawn(churn_thread, (void *)seeds));
    _exit(0);
}

static void run_a_round(double seconds, double means[FIGURES]) {
    int readings = 0;
    for (double start = now(), passed = 0; passed < seconds; passed = now() - start) {
        phase = passed / seconds * 1000;
        means[RESIDENT] += resident() / KIB, means[ADDRESSES] += address_space() / KIB;
        means[MAPPINGS] += mappings(), means[METADATA] += statistic("metadata") / KIB;
        if (++readings % 5 == 0) take_a_snapshot();
        if (readings % 97 == 9) malloc_trim(0);
        for (double until = now() + 0.05; now() < until;) usleep(10000);
    }
    for (int figure = 0; figure < FIGURES; figure++) means[figure] /= readings;
}

int main(int argc, char **argv) {
    static double means[ROUNDS][FIGURES];
    pthread_t workers[WORKERS];
    CHECK(argc == 2);
    on_timer(on_tick, 2000);
    for (int i = 0; i < WORKERS; i++) workers[i] = spawn(keep_a_worker, NULL);
    puts("round resident_kib address_kib mappings metadata_kib");
    for (int round = 0; round < ROUNDS; round++) {
        double *mean = means[round];
        run_a_round(atof(argv[1]) / ROUNDS, mean);
        printf("%d %.0f %.0f %.0f %.0f\n", round, mean[RESIDENT], mean[ADDRESSES], mean[MAPPINGS], mean[METADATA]);
        fflush(stdout);
    }
    is_over = 1;
    for (int i = 0; i < WORKERS; i++) join(workers[i]);
    on_timer(SIG_IGN, 0);
    for (size_t i = 0; i < VALUES; i++) verify_and_free(values[i]);

    /* The first third warms up. A round of a few seconds has too few readings to be held to a tenth. */
    double most = atof(argv[1]) < 600 ? 1.5 : 1.1, middle[FIGURES] = {0}, last[FIGURES] = {0};
    for (int figure = 0; figure < FIGURES; figure++) {
        for (int i = 0; i < ROUNDS / 3; i++)
            middle[figure] += means[ROUNDS / 3 + i][figure], last[figure] += means[ROUNDS * 2 / 3 + i][figure];
        CHECK_AT_MOST(last[figure], middle[figure] * most);
    }
}
