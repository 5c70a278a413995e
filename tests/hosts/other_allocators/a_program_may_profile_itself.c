/* jemalloc's prof.active and prof.dump, in a process that was started with no settings. */
// flags: -ljemalloc
#include "arenas.h"

static void *blocks[4000];

static void sample(bool on) { CHECK(!control("prof.active", 0, NULL, &on, sizeof on)); }

static double live_mb(void) {
    char path[] = "/tmp/profile%pXXXXXX", *name = path;
    double bytes;
    FILE *file = fdopen(mkstemp(path), "r");
    CHECK(!control("prof.dump", 0, NULL, &name, sizeof name) && !unlink(path));
    CHECK(fscanf(file, "heap profile: %*d: %lf", &bytes) == 1 && !fclose(file));
    return bytes / 1e6;
}

static void *fill(void *unused) {
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(50000);
    return unused;
}

int main(void) {
    bool is_on;
    const char *nowhere = "/no/such/folder";
    void *earlier = stamped(30 * MIB);
    CHECK(!control("prof.active", 0, &is_on, NULL, sizeof is_on) && !is_on && live_mb() == 0);
    sample(true), join(spawn(fill, NULL)), sample(false);
    void *later = stamped(90 * MIB);
    CHECK(live_mb() > 150 && live_mb() < 250 && control("prof.dump", 0, NULL, &nowhere, sizeof nowhere) == EFAULT);
    /* Sampled blocks still leave the profile, however they go. */
    for (size_t i = 0; i < COUNT(blocks); i++) {
        if (i % 3 == 1) blocks[i] = realloc(blocks[i], 70000);
        if (i % 3 == 2) blocks[i] = rallocx(blocks[i], 70000, MALLOCX_ALIGN(64));
        verify_and_free(blocks[i]);
    }
    malloc_trim(0);
    CHECK(live_mb() == 0);
    free(earlier), free(later), churn(1, 3000);
}
