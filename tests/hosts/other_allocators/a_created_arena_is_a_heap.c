/* What Redis, Valkey, BIND and ClickHouse do with arenas of their own. */
// flags: -ljemalloc
#include "arenas.h"

static void *blocks[3000];

static size_t fill(unsigned arena) {
    uint64_t state = arena;
    size_t bytes = 0;
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t size = any_size(&state);
        int flags = MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE | (i % 9 ? 0 : MALLOCX_ALIGN(256) | MALLOCX_ZERO);
        blocks[i] = mallocx(size, flags);
        CHECK(i % 9 || (hidden((size_t)blocks[i]) % 256 == 0 && all_bytes(blocks[i], size, 0)));
        CHECK(sallocx(blocks[i], 0) >= nallocx(size, flags) && arena_of(blocks[i]) == arena);
        bytes += sallocx(stamp(blocks[i], size), 0);
    }
    return bytes;
}

static void *replace_all(void *arena) {
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t size = verify(blocks[i]) * (1 + i % 4) / 2 + 16;
        blocks[i] = stamp(i % 2 ? realloc(blocks[i], size) : rallocx(blocks[i], size, 0), size);
        CHECK(arena_of(blocks[i]) == (uintptr_t)arena);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) verify_and_free(blocks[i]);
    return NULL;
}

static void has_its_own_figures(unsigned arena) {
    size_t elsewhere = allocated_in(0), bytes = fill(arena), mib[8];
    CHECK(allocated_in(arena) >= bytes && figure("stats.arenas.%u.large.allocated", arena) > 0);
    CHECK(figure("stats.arenas.%u.resident", arena) >= bytes && figure("stats.arenas.%u.pactive", arena) * getpagesize() >= bytes);
    if (!getenv("SLUBMALLOC_DEBUG") && !getenv("SLUBMALLOC_BACKEND")) {
        CHECK(allocated_in(arena) == bytes && allocated_in(MALLCTL_ARENAS_ALL) >= bytes);
        CHECK_AT_MOST(allocated_in(0), elsewhere + bytes / 20);
    }
    join(spawn(replace_all, (void *)(uintptr_t)arena));
    malloc_trim(0);
    CHECK(allocated_in(arena) == 0);
    const char *bins[] = {"arenas.bin.0.size", "arenas.bin.0.nregs", "stats.arenas.1.bins.0.curregs", "stats.arenas.4096.bins.0.curslabs"};
    for (size_t i = 0; i < COUNT(bins); i++) CHECK(!mallctlnametomib(bins[i], mib, &(size_t){COUNT(mib)}));
}

static void has_its_own_decay_time(unsigned arena) {
    size_t usual = figure("arena.%u.dirty_decay_ms", 0);
    ssize_t at_once = 0, never = -1;
    CHECK(!control("arena.%u.dirty_decay_ms", arena, NULL, &at_once, sizeof at_once));
    CHECK(figure("arena.%u.dirty_decay_ms", arena) == 0 && figure("arena.%u.dirty_decay_ms", 0) == usual);
    void *block = stamp(mallocx(20 * MIB, MALLOCX_ARENA(arena)), 20 * MIB);
    long full = resident();
    free(block);
    if (!getenv("SLUBMALLOC_DEBUG")) CHECK_AT_MOST(resident(), full - 19 * MIB);
    CHECK(!control("arena.%u.dirty_decay_ms", arena, NULL, &never, sizeof never));
    size_t bytes = fill(arena);
    full = resident();
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    CHECK(!control("arena.%u.purge", arena, NULL, NULL, 0));
    if (!getenv("SLUBMALLOC_DEBUG")) CHECK_AT_MOST(resident(), full - bytes * 3 / 4);
}

static void serves_a_thread(unsigned arena) {
    unsigned first = 0;
    CHECK(index_from("thread.arena") == 0 && !control("thread.arena", 0, NULL, &arena, sizeof arena));
    void *inside = stamped(40), *outside = mallocx(40, MALLOCX_ARENA(0));
    CHECK(index_from("thread.arena") == arena && arena_of(inside) == arena && arena_of(outside) == 0);
    churn(1, 2000);
    CHECK(!control("thread.arena", 0, NULL, &first, sizeof first));
    free(inside), free(outside);
    CHECK(arena_of(inside = malloc(40)) == 0);
    free(inside);
}

int main(void) {
    unsigned arena = index_from("arenas.create"), other = index_from("arenas.create");
    CHECK(arena == 1 && other == 2 && index_from("arenas.narenas") == 3);
    void *kept = stamp(mallocx(5000, MALLOCX_ARENA(other)), 5000);
    has_its_own_figures(arena);
    has_its_own_decay_time(arena);
    serves_a_thread(arena);
    fill(arena);
    CHECK(!control("arena.%u.reset", arena, NULL, NULL, 0) && allocated_in(arena) == 0);
    for (int i = 0; i < 20; i++) {
        fill(arena);
        CHECK(!control("arena.%u.destroy", arena, NULL, NULL, 0));
        CHECK(control("arena.%u.purge", arena, NULL, NULL, 0) == ENOENT && index_from("arenas.create") == arena);
    }
    CHECK_AT_MOST(figure("stats.allocated", 0), 8 * MIB);
    CHECK(control("arena.%u.destroy", 0, NULL, NULL, 0) == EFAULT && !control("arena.%u.purge", 3, NULL, NULL, 0));
    verify_and_free(kept);
}
