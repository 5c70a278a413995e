// Commits the fault that its argument names, up to 200,000 times, since a guard sees only a sample.
#include "check.h"

struct node {
    node *next;
    long value;
};

static void on_fault(int) { _exit(42); }

extern "C" __attribute__((noinline)) char *make_block(size_t size) { return HIDDEN(malloc(size)); }
extern "C" __attribute__((noinline)) void drop_block(char *block) { free(block), hidden(0); }
extern "C" __attribute__((noinline)) char peek(char *at) { return *(volatile char *)at; }

/* Keeps a block from one of 2^depth stacks. */
template <int Side> __attribute__((noipa)) static void keep(unsigned path, int depth) {
    if (depth == 0) CHECK(make_block(40));
    else path & 1 ? keep<1>(path / 2, depth - 1) : keep<0>(path / 2, depth - 1);
    hidden(Side);
}

/* A second argument is a number of blocks to keep first. */
int main(int argc, char **argv) {
    for (long kept = argc > 2 ? atol(argv[2]) : 0; kept > 0; kept--) keep<0>(kept, 12);
    CHECK_AT_MOST(mappings(), 2200);
    auto is = [&](const char *fault) { return !strcmp(argv[1], fault); };
    signal(SIGSEGV, on_fault);
    for (int i = 0; i < 200000; i++) {
        char *block = make_block(i % 2 ? 48 : 2000), local[64];
        if (is("read-past")) peek(block + (i % 2 ? 48 : 2000));
        if (is("never-freed")) return block[2000] = 1, 0;
        drop_block(block);
        if (is("read-freed")) peek(block);
        if (is("poison")) peek((char *)&((node *)HIDDEN(block))->next->value);
        if (is("stack")) drop_block(HIDDEN(local + 16));
        if (is("new[]-free")) drop_block(HIDDEN(new char[10]));
        if (is("malloc-delete")) delete (node *)make_block(sizeof(node));
        if (is("new[]-delete")) delete (node *)HIDDEN(new node[3]);
    }
}
