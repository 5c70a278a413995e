// Copies its argument to a block that is a byte too short or, given two, reads the copy after freeing it.
#include <cstring>

namespace people {
struct Name {
    char *text;
    __attribute__((always_inline)) Name(const char *from, size_t spare) {
        text = new char[strlen(from) + spare]; // too short
        strcpy(text, from);
    }
};

__attribute__((noinline)) size_t greet(const char *who, bool late) {
    Name name(who, late);
    size_t len = strlen(name.text);
    delete[] name.text; // freed
    return len + (late ? *(volatile char *)name.text : 0); // read too late
}
} // namespace people

int main(int argc, char **argv) {
    for (int i = 0; i < 1000000; i++) people::greet(argv[1], argc > 2);
}
