// flags: -rdynamic
#include "clock.h"

static void spike(size_t size) {
    size_t count = 160 * MIB / size;
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    for (size_t i = 0; i < count; i++)
        if (i % 1000 != 999) free(blocks[i]);
    light_traffic(100);
}

int main(void) {
    long before = resident();
    CHECK(mallopt(M_TRIM_THRESHOLD, -1));
    spike(3000), spike(40 * MIB);
    CHECK(resident() - before >= (long)(160 * MIB));
    CHECK(mallopt(M_TRIM_THRESHOLD, 40 * MIB));
    light_traffic(100);
    CHECK(resident() - before >= (long)(30 * MIB));
    CHECK_AT_MOST(resident() - before, 60 * MIB);

    CHECK(mallopt(M_PERTURB, 0xa5));
    for (size_t size = 100; size < MIB; size *= 6) {
        char *kept = malloc(size), *block = HIDDEN(malloc(size)), *stale = HIDDEN(block);
        CHECK(all_bytes(block, size, 0x5a));
        free(block);
        CHECK(all_bytes(stale + 16, size - 16, 0xa5) && all_bytes(calloc(1, size), size, 0) && kept);
    }

    char *xml;
    FILE *stream = open_memstream(&xml, &(size_t){0});
    CHECK(!malloc_info(0, stream) && !fclose(stream));
    const char *elements[] = {"<heap nr=\"0\">", "<sizes>", "type=\"fast\"", "type=\"rest\"", "type=\"mmap\"",
                              "<system type=\"current\"", "<system type=\"max\"", "<aspace type=\"total\"", "<aspace type=\"mprotect\""};
    for (size_t i = 0; i < COUNT(elements); i++) CHECK(strstr(xml, elements[i]));
}
