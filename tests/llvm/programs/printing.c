#include <stdarg.h>
#include "io.h"

typedef unsigned long long u64;
typedef struct { u8 tag; i32 values[3]; } Row;
volatile struct { u32 a : 20; i32 b : 22; u32 c : 18; } fields = {0xfffff, -1234567, 0x2aaaa};
volatile struct __attribute__((packed)) { u32 a : 20; i32 b : 22; u32 c : 14; } seven = {1, -2, 3};

static void digits(u64 n, u8 base) {
    if (n >= base) digits(n / base, base);
    put("0123456789abcdef"[n % base]);
}

static void print_list(const char *format, va_list list) {
    for (; *format; format++) {
        if (*format != '%') { put(*format); continue; }
        switch (*++format) {
        case 'c': put(va_arg(list, int)); break;
        case 's': text(va_arg(list, const char *)); break;
        case 'd': number(va_arg(list, i32)); break;
        case 'x': digits(va_arg(list, u64), 16); break;
        case 'q': {
            long long n = va_arg(list, long long);
            if (n < 0) put('-');
            digits(n < 0 ? -(u64)n : n, 10);
            break;
        }
        case 'r': number(va_arg(list, Row).values[2]); break;
        }
    }
}

void print(const char *format, ...) {
    va_list list;
    va_start(list, format);
    print_list(format, list);
    va_end(list);
}

int main(void) {
    Row row = {1, {2, 3, -70000}};
    long long factorial = 1;
    print("nothing more\n");
    for (i32 n = 1; n <= 20; n++) factorial *= -n;
    print("%c%s %q %q %x %r%d\n", 'a', "bc", factorial, factorial / -977, factorial >> 9, row, (i32)5);
    fields.b = fields.b - 1, seven.b = fields.b;
    print("%d%d%d%d%d\n", (i32)fields.a, (i32)fields.b, (i32)fields.c, (i32)seven.b, (i32)seven.c);
    return finish();
}
