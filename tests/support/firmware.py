"""Real 8051 code in many arrangements: SDCC's C library, as linked and then disassembled.

It is for measuring sizes. It does not run: the addresses of its data are lost.
"""

import random
import re
from pathlib import Path

from support.tools import run

_HEAD = """
#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
volatile __xdata float f;
volatile __xdata long n;
__xdata char s[40];
__xdata time_t t;
int putchar(int c) { n = c; return c; }
int order(const void *a, const void *b) __reentrant { return *(char *)a - *(char *)b; }
"""
_MATH = "sin cos tan cot asin acos atan sinh cosh tanh exp log log10 sqrt ceil floor"
_STATEMENTS = [
    *(f"f = {name}f(f);" for name in _MATH.split()),
    *("f = powf(f, f);", "f = atan2f(f, f);", "f = atof(s);", "n = atol(s);", "n = n / t % n;"),
    *("n = strtol(s, 0, n);", "n = strspn(s, s + n);", "puts(strstr(s, s + n));"),
    *("puts(strtok(s, s + n));", "puts(ctime(&t));", "t = mktime(gmtime(&t));", "n = rand();"),
    *('printf("%ld", n);', 'sprintf(s, "%ld", n);', "free(realloc(calloc(n, 2), n));"),
    *("qsort(s, n, 1, order);", "puts(bsearch(s, s, n, 1, order));", "memmove(s, s + 1, n);"),
]


def disassembly(seed, folder="."):
    """Write a source of 15 to 35 KB of code, in the Intel syntax, and return its path."""
    rng = random.Random(seed)
    chosen = rng.sample(_STATEMENTS, rng.randint(len(_STATEMENTS) // 2, len(_STATEMENTS)))
    source = Path(folder, f"firmware{seed}.c")
    source.write_text(_HEAD + "void main(void) {\n" + "\n".join(chosen) + "\n}\n")
    run("sdcc", "--model-large", "--stack-auto", source.name, cwd=folder)
    listing = run("dis51", "0", input=source.with_suffix(".ihx").read_text()).stdout
    # A table that is read by its numeric address would pin all the code before it.
    listing = re.sub(r"DPTR, #\w+", "DPTR, #0", listing)
    # What dis51 took for data ends in a return, or any routine behind it would be in doubt.
    source.with_suffix(".asm").write_text(re.sub(r"DB \w+\n(?=L\w+:)", "RET\n", listing))
    return source.with_suffix(".asm")
