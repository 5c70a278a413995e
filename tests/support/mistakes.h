/* Making a mistake in a child. */
#pragma once
#include "check.h"

/* Gives the child's wait status, and the start of its standard error. */
static inline int outcome(void (*commit)(int), int how, char said[300]) {
    int ends[2], status;
    CHECK(!pipe(ends));
    pid_t child = fork();
    if (child == 0) {
        struct rlimit no_core = {0, 0};
        setrlimit(RLIMIT_CORE, &no_core), dup2(ends[1], 2), commit(how), _exit(0);
    }
    close(ends[1]);
    CHECK(waitpid(child, &status, 0) == child);
    ssize_t len = read(ends[0], said, 299);
    said[len > 0 ? len : 0] = 0, close(ends[0]);
    return status;
}

/* The child must abort with a line of ours that has `words` in it. Without words, it may crash too. */
static inline void expect_stop(void (*commit)(int), int how, size_t size, const char *words) {
    char said[300];
    int signal = WTERMSIG(outcome(commit, how, said));
    int is_told = signal == SIGABRT && !strncmp(said, "slubmalloc: ", 12) && strstr(said, words ? words : "");
    /* A block that has gone back to the system is like any stranger's. */
    int is_gone = signal == SIGABRT && strstr(said, "slubmalloc: invalid pointer");
    if (!is_told && !is_gone && (words || signal != SIGSEGV)) fail(__FILE__, __LINE__, *said ? said : "not stopped", size, how);
}
