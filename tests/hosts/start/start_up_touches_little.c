/* A short-lived process runs only the code that cdylib/layout.ld has set apart for it. The rest is the
 * library's second executable mapping. It proves for itself who serves it, since check.h's way runs more. */
#define NOT_SERVED
#include "check.h"
#include <link.h>

/* The bytes of address space that the library takes. */
static int measure(struct dl_phdr_info *object, size_t size, void *unused) {
    (void)size, (void)unused;
    int end = 0;
    for (int i = 0; i < object->dlpi_phnum && strstr(object->dlpi_name, "libslubmalloc"); i++)
        if (object->dlpi_phdr[i].p_type == PT_LOAD) end = object->dlpi_phdr[i].p_vaddr + object->dlpi_phdr[i].p_memsz;
    return end;
}

int main(void) {
    static char maps[64 * KIB];
    for (size_t size = 16; size < 100 * KIB; size *= 3) free(realloc(memset(calloc(1, size), 1, size), 2 * size)), free(stamped(size));
    int file = open("/proc/self/smaps", O_RDONLY), executable = 0;
    long copied = 0;
    for (ssize_t len = 0, got; (got = read(file, maps + len, sizeof maps - 1 - len)) > 0;) len += got;
    for (char *line = strtok(maps, "\n"), *mapping = line; line; line = strtok(NULL, "\n")) {
        if (strchr(line, '-') && strchr(line, '-') < strchr(line, ' ')) mapping = line;
        if (!strncmp(line, "Anonymous:", 10) && strstr(mapping, " rw-p ") && strstr(mapping, "libslubmalloc")) copied += atol(line + 10);
        if (strncmp(line, "Rss:", 4) || !strstr(mapping, " r-xp ") || !strstr(mapping, "libslubmalloc")) continue;
        long kib = atol(line + 4);
        CHECK_AT_MOST(kib, executable++ ? 0 : 160);
    }
    CHECK(executable == 2);
    /* The variables that have a first value take one page. */
#ifndef __GLIBC__
    /* musl's loader clears the gap before their segment, on the page before theirs. */
    copied -= sysconf(_SC_PAGESIZE) / KIB;
#endif
    CHECK(copied > 0);
    CHECK_AT_MOST(copied * KIB, sysconf(_SC_PAGESIZE));
    int image = dl_iterate_phdr(measure, NULL);
    CHECK(image > 0);
#ifdef __x86_64__
    CHECK_AT_MOST(image, 2 * MIB - 4 * KIB);
#endif
    int (*node_of)(const void *) = (int (*)(const void *))dlsym(RTLD_DEFAULT, "slm_node_of");
    CHECK(node_of && node_of(stamped(16)) == 0);
}
