/* Runs before every constructor, libc's included, so `environ` is not set. */
#include "check.h"

static void nothing(void) {}
static int first_was_glibc;

static void early(int argc, char **argv, char **envp) {
    (void)envp;
    CHECK(argc == 2);
    pthread_key_t key;
    for (int i = 0; i < 200; i++) {
        if (!strcmp(argv[1], "free")) free(NULL);
        if (!strcmp(argv[1], "atexit")) CHECK(!atexit(nothing));
        if (!strcmp(argv[1], "atfork")) CHECK(!pthread_atfork(nothing, nothing, nothing));
        if (!strcmp(argv[1], "dlsym")) CHECK(!dlsym(RTLD_DEFAULT, "no such symbol"));
        if (!strcmp(argv[1], "setspecific")) CHECK(!pthread_key_create(&key, NULL) && !pthread_setspecific(key, &key));
    }
    int (*node_of)(const void *) = dlsym(RTLD_DEFAULT, "slm_node_of");
    first_was_glibc = node_of(stamped(100)) < 0;
    churn(1, 200);
}

__attribute__((section(".preinit_array"), used)) static void (*run_early)(int, char **, char **) = early;

int main(void) {
    CHECK(first_was_glibc == setting_is("SLUBMALLOC_BACKEND", "glibc"));
    /* After "setspecific" the allocator has no cheap key, and must still reclaim threads. */
    for (uintptr_t i = 0; i < 50; i++) join(spawn(churn_thread, (void *)i));
    pid_t child = fork();
    churn(2, 200);
    if (child == 0) _exit(0);
    expect_success(child);
}
