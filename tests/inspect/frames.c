// flags: -shared -fPIC -O1 -DFRAME=3000000
/* A plug-in with a frame whose size can be told only from its unwinding rules. */
#include <stdlib.h>
#include <string.h>

#ifndef FRAME
#define FRAME 400
#endif

void *work(void) {
    char frame[FRAME];
    memset(frame, 0x41, sizeof frame);
    void *block = malloc(400000);
    return memset(frame, 0, 8), block;
}
