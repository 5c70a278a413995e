/* The main thread leaves by pthread_exit. The other has not called malloc, and waits for a freed heap to go
 * back, which needs the background thread. When it has ended, so must the process. */
#include "check.h"

static long before;

static long own_resident(void) { return proc_bytes("/proc/thread-self/status", "RssAnon:"); }

static void *outlive(void *unused) {
    while (own_resident() > before + (long)(4 * MIB)) usleep(50000);
    return unused;
}

int main(void) {
    before = own_resident();
    free(stamped(16 * MIB));
    spawn(outlive, NULL);
    pthread_exit(NULL);
}
