#define NOT_SERVED
#include "check.h"
#include <slubmalloc.h>
#include <sys/auxv.h>

int main(void) { printf("secure=%lu served=%d\n", getauxval(AT_SECURE), slm_node_of(stamped(16)) == 0); }
