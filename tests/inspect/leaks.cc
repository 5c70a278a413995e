// Uses the runtime's one-time buffers; with "leak", also leaks from three places.
// flags: -O0
#include "check.h"
#include <clocale>
#include <iostream>
#include <pwd.h>
#include <string>
#include <thread>

static std::string global(1000, 'g');

extern "C" {
void leak_many() { (void)HIDDEN(malloc(100)); }
void leak_large() { (void)HIDDEN(new char[70000]); }
void leak_copy() { (void)HIDDEN(strdup("four")); }
}

int main(int argc, char **argv) {
    setlocale(LC_ALL, "C.UTF-8");
    time_t now = time(nullptr);
    std::cout << (getpwuid(0) && localtime(&now) && strerror(9999)) << std::endl;
    printf("%s\n", "still flushed");
    std::thread([] { churn(1, 100); }).join();
    try {
        throw std::runtime_error("caught");
    } catch (const std::exception &) {
    }
    if (argc < 2 || strcmp(argv[1], "leak")) return 0;
    for (int i = 0; i < 30; i++) leak_many();
    leak_copy();
    leak_large();
}
