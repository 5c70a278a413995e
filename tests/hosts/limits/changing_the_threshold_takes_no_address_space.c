/* While nothing is to be returned, address space is set aside for metadata. That must not add up. */
#include "check.h"

int main(void) {
    free(stamped(8 * MIB));
    long before = address_space();
    for (int i = 0; i < 200; i++) CHECK(mallopt(M_TRIM_THRESHOLD, -1) && mallopt(M_TRIM_THRESHOLD, 64 * MIB));
    CHECK_AT_MOST(address_space() - before, MIB);
}
