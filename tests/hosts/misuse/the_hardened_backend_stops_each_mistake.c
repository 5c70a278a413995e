/* Each mistake at each tier, in a child. */
// flags: -Wno-use-after-free
#include "mistakes.h"

void free_sized(void *, size_t) __attribute__((weak)), _ZdlPvm(void *, size_t) __attribute__((weak));
void tc_delete_sized(void *, size_t) __attribute__((weak));
void *_Znwm(size_t) __attribute__((weak)), *tc_new(size_t) __attribute__((weak));

static size_t size;
static char *written;

/* Ends the child as not stopped if the block has the byte that was written after a free. */
static void *handed_out(char *block, size_t len) {
    if ((size_t)(written - HIDDEN(block)) < len) _exit(0);
    return block;
}

static void take_free_pages(size_t count) {
    while (count--) handed_out(valloc(16), 16);
}

/* Goes on for long enough that any freed block of this size has left the quarantine. */
static void carry_on(void) {
    void *blocks[40];
    for (int round = 0; round < (size < MIB ? 30 : 2); round++) {
        for (size_t i = 0; i < (size < MIB ? COUNT(blocks) : 10); i++) blocks[i] = handed_out(malloc(size), size);
        for (size_t i = 0; i < (size < MIB ? COUNT(blocks) : 10); i++) free(blocks[i]);
    }
}

static void *free_it(void *block) { return free(block), NULL; }

static void free_twice(int how) {
    char *block = malloc(size), *other = malloc(size);
    free(block);
    if (how == 1) free(other);
    if (how == 3 || how >= 6) malloc_trim(0);
    if (how == 2 || how >= 6) hidden((size_t)malloc(size));
    if (how == 4) join(spawn(free_it, HIDDEN(block)));
    how == 5 ? (void)hidden((size_t)realloc(HIDDEN(block), size)) : free(HIDDEN(block));
}

static void free_no_block(int how) {
    char *block = stamped(size), local[64] __attribute__((aligned(16))) = {0};
    char *pointers[] = {block + 1, block + (size > 16 ? 16 : 8), block + (size > 32 ? size / 32 * 16 : 4), local + 16};
    free(HIDDEN(pointers[how]));
}

static void overflow(int how) {
    char *block = how == 4 ? realloc(malloc(size + 5), size) : how == 5 ? memalign(256, size) : malloc(size);
    memset(HIDDEN(block) + malloc_usable_size(block), how == 1 ? 0 : 'A', how == 2 ? 8 : 1);
    how == 3 ? (void)hidden((size_t)realloc(block, 2 * size)) : free(block);
}

enum { IN_QUARANTINE, AMONG_LIVE, AMONG_FREE, FREED_ELSEWHERE, TRIMMED_AFTER, TRIMMED_BEFORE, STATES };
enum { PLACES = 6 };
static void *blocks[4000];

static void *free_even(void *count) {
    for (size_t i = 0; i < (size_t)count; i += 2) free(blocks[i]);
    return NULL;
}

static void write_after_free(int how) {
    int state = how / PLACES;
    size_t count = state == IN_QUARANTINE ? 1 : size < 2000 ? COUNT(blocks) : size < MIB ? 60 : size < 16 * MIB ? 6 : 1;
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    /* With many, it has left the quarantine by the time of the write. */
    state == FREED_ELSEWHERE ? join(spawn(free_even, (void *)count)) : free_even((void *)count);
    for (size_t i = 1; state != AMONG_LIVE && state != FREED_ELSEWHERE && i + 2 < count; i += 2) free(blocks[i]);
    if (state == TRIMMED_BEFORE) malloc_trim(0);
    /* The first four are where a list has its link and its mark. */
    size_t places[PLACES] = {0, 1, 2, size > 9 ? 9 : 5, size / 2 + 1, size - 1};
    written = HIDDEN(blocks[count / 4 * 2]) + places[how % PLACES], *HIDDEN(written) += 16;
    if (state == TRIMMED_AFTER) malloc_trim(0);
    /* These take every free page, and then every free object. */
    if (count > 1 && size > 32 * KIB) take_free_pages(4000);
    for (size_t i = 0; count > 1 && i < 4 * count; i++) handed_out(malloc(size), size);
    carry_on();
    /* Some are still out of reach: objects in the queue of frees, and so few that all stayed in the other thread's quarantine. */
    if (size <= 32 * KIB || (state == FREED_ELSEWHERE && size > MIB)) malloc_trim(0);
    /* Until that trim, its slab was passed over if another size's active slab had the place for its claim. */
    for (size_t i = 0; size <= 32 * KIB && i < count; i++) handed_out(malloc(size), size);
    /* With their random padding, all those blocks may have been too long for its place. */
    if (size > 32 * KIB) take_free_pages(20000);
}

static void wrong_size(int how) {
    size_t claimed = how % 2 ? size + 1 : size - 1;
    if (how / 2 == 0) free_sized(malloc(size), claimed);
    if (how / 2 == 1) _ZdlPvm(_Znwm(size), claimed);
    if (how / 2 == 2) tc_delete_sized(tc_new(size), claimed);
}

static void is_erased(void) {
    char *block = memset(malloc(size), 0x5e, size);
    free(HIDDEN(block));
    if (size < 4 * MIB) CHECK(all_bytes(HIDDEN(block), size, 0));
    for (int i = 0; i < (size < MIB ? 200 : 3); i++) {
        CHECK(all_bytes(block = HIDDEN(malloc(size - i % 2)), size - i % 2, 0));
        block = realloc(realloc(memset(block, 0x5e, size - 1), size / 2), size);
        CHECK(all_bytes(HIDDEN(block) + size / 2, size - size / 2, 0));
        free_sized(block, size);
    }
}

static void has_no_order(void) {
    enum { BLOCKS = 96 };
    char *(*got)[BLOCKS] = mmap(NULL, 2 * sizeof *got, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int child = 0; child < 2; child++) {
        pid_t id = fork();
        for (int i = 0; id == 0 && i < BLOCKS; i++) got[child][i] = malloc(size);
        id == 0 ? _exit(0) : expect_success(id);
    }
    CHECK(memcmp(got[0], got[1], sizeof *got));
    for (int i = 1; i < BLOCKS; i++) {
        int alike = 0;
        for (int j = 1; j < BLOCKS; j++) alike += got[0][j] - got[0][j - 1] == got[0][i] - got[0][i - 1];
        CHECK_AT_MOST(alike, size < 2 * KIB ? BLOCKS / 3 : BLOCKS * 2 / 3);
    }
}

int main(void) {
    const size_t sizes[] = {8, 40, 1024, 3000, 20000, 40000, 300000, 2 * MIB, 20 * MIB};
    CHECK(setting_is("SLUBMALLOC_BACKEND", "hardened"));
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size = sizes[i];
        /* The draw has some chances to give the block again. */
        for (int how = 0; how < (size < MIB ? 30 : 7); how++) expect_stop(free_twice, how, size, "double free");
        for (int how = 0; how < 6; how++) expect_stop(overflow, how, size, "past the end"), expect_stop(wrong_size, how, size, "wrong size");
        for (int how = 0; how < 4; how++) expect_stop(free_no_block, how, size, "invalid pointer");
        /* Where pages are kept, a huge block has no mapping of its own, and nothing here is sure to reuse its pages. */
        int is_reused = size < 16 * MIB || !setting_is("SLUBMALLOC_PURGE_DELAY", "never");
        for (int how = 0; how < (size < 16 * MIB ? STATES : 1) * PLACES && is_reused; how++) expect_stop(write_after_free, how, size, NULL);
    }
    for (size_t i = 0; i < COUNT(sizes); i++) size = sizes[i], is_erased(), has_no_order();
}
