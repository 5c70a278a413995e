/* SIZE: one block of that size in each MiB stays. The kernel goes on charging for all of a huge page that
 * has lost a part, unless it is told to split it. */
#include "huge.h"

/* Of the whole machine. */
static long splits(void) {
    static char text[16384];
    int fd = open("/proc/vmstat", O_RDONLY), len = 0;
    for (int more; (more = read(fd, text + len, sizeof text - 1 - len)) > 0;) len += more;
    close(fd);
    return atol(strstr(text, "thp_split_page ") + strlen("thp_split_page "));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    if (!kernel_has_huge_pages()) return puts("skipped: no huge pages") < 0;
    size_t size = atol(argv[1]), count = 100 * MIB / size;
    void **blocks = pointer_array(count);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size);
    long before = splits(), huge = in_huge_pages();
    for (size_t i = 0; i < count; i++)
        if (i % (MIB / size)) free(blocks[i]);
    malloc_trim(0);
    CHECK_AT_MOST(in_huge_pages(), 4 * MIB);
    CHECK_AT_MOST(huge / (2 * MIB) * 3 / 4, splits() - before);
}
