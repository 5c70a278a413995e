// flags: -shared -fPIC -O1
#include "frames.c"
