// Both attempts have the same instructions, and differ only in where an exception lands.
#include <cstdio>

static void fail(int number) {
    if (number > 1) throw number;
}

static void unused() { std::puts("never"); }

static const char *attempt(int first, int number) {
    if (first) {
        try {
            fail(0);
            if (number) {
                fail(number);
                goto done;
            }
            fail(1);
        } catch (int) {
            return "first";
        }
    } else {
        try {
            fail(0);
            if (number) {
                fail(number);
                goto done;
            }
            fail(1);
        } catch (int) {
            return "second";
        }
    }
    return "nothing";
done:
    return "done";
}

int main() { std::printf("%s %s %s\n", attempt(1, 2), attempt(0, 2), attempt(0, 1)); }
