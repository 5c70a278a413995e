#include "check.h"

static long before;

static long kept_of(size_t size) {
    free(stamped(size));
    return resident() - before;
}

int main(void) {
    before = resident();
    if (setting_is("SLUBMALLOC_PURGE_DELAY", "0")) return kept_of(4 * MIB) > (long)MIB / 4;
    CHECK_AT_MOST(63 * MIB, kept_of(64 * MIB));
    int never = setting_is("SLUBMALLOC_PURGE_DELAY", "never");
    long kept = 0;
    for (int i = 0; i < (never ? 10 : 200) && (kept = kept_of(2 * MIB)) > 4 * (long)MIB; i++) usleep(50000);
    CHECK(never == (kept > 4 * (long)MIB));
}
