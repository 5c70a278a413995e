/* A process that makes a few calls and exits. */
#include "pattern.h"

static void run(int index) {
    for (size_t size = 16 + index; size < 8 * KIB; size *= 4) put(get(size));
}
