/* HOW [PATH]: leaks a block, and ends in that way. */
#include "check.h"

static void on_signal(int number) { _exit(number == SIGSEGV ? 42 : 43); }

int main(int argc, char **argv) {
    CHECK(argc == 2);
    const char *how = argv[1];
    struct sigaction old;
    stamped(12345);
    /* The program sees the actions that it would see without the library's. */
    CHECK(!sigaction(SIGTERM, NULL, &old) && old.sa_handler == SIG_DFL && signal(SIGSEGV, SIG_DFL) == SIG_DFL);
    if (!strcmp(how, "abort")) abort();
    if (!strcmp(how, "handled")) signal(SIGTERM, on_signal);
    if (!strcmp(how, "restored")) signal(SIGTERM, signal(SIGTERM, on_signal));
    if (!strcmp(how, "own-fault")) signal(SIGSEGV, on_signal);
    if (strstr(how, "fault")) *HIDDEN(16) = 1;
    if (!strcmp(how, "int")) signal(SIGINT, SIG_DFL), raise(SIGINT);
    if (!strcmp(how, "usr2")) raise(SIGUSR2), _exit(0);
    raise(SIGTERM);
    return 1;
}
