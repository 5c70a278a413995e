// flags: -Wl,--hash-style=sysv
#include "own_new_serves_the_other_forms.cc"
