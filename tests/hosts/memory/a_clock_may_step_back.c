/* As after a checkpoint has been restored on a machine that has been up for less long. */
// flags: -rdynamic
#include "clock.h"

int main(void) {
    let_pass(86400000);
    light_traffic(100);
    long before = resident();
    free(stamped(50 * MIB));
    let_pass(-86400000);
    light_traffic(100);
    CHECK_AT_MOST(resident() - before, MIB);
}
