"""Constants that stay in code memory, the summary of RAM, and the limit on XDATA."""

from pathlib import Path

import pytest
from llvm.harness import SIMULATOR_IO, clang, in_s51

import spanfit
from support.tools import spanfit_cli

TABLES = """#include "io.h"
static const u8 digits[] = {0x3f, 0x06, 0x5b};
static const char *const names[] = {"one", "two"};
static const long long wide[] = {-1, 0x4142434445464748};
static OPAQUE const char *pick(u8 n) { return n > 1 ? "many" : names[n]; }
int main(void) {
    for (u8 n = 0; n < 3; n++) put(digits[n]), text(pick(n)), put(wide[n & 1] >> 56);
    return finish();
}
"""


@pytest.mark.parametrize("level", ["-O0", "-Os"])
def test_a_program_with_constants_needs_no_xdata(level):
    Path("a.ll").write_text(clang(TABLES, level))
    said = spanfit_cli("asm", "a.ll", "--xdata-size", "0", "-v").stderr
    assert said.splitlines()[1] == "  RAM: data 32 bytes, idata 24 bytes, xdata none"
    assert in_s51(spanfit.link(["a.ll"], xdata_size=0)) == b"?one\xff\6twoA[many\xff"


def test_tables_that_are_indexed_from_outside_survive_packing():
    source = """#include "io.h"
    static const char unused[] = "unused", letters[] = "abcdefghij", more[] = "klm";
    const char *dropped(void) { put(unused[seed & 3]); return 0; }
    static OPAQUE char letter(u8 digit) { return letters[digit - '0']; }
    static OPAQUE void back(const char *end) { for (int n = 1; n <= 4; n++) put(end[-n]); }
    int main(void) {
        for (volatile u8 c = '7'; c <= '9'; c++) put(letter(c));
        back(more + 4), back(letters + 10);
        return finish();
    }
    """
    for level in "-O0", "-Os":
        assert in_s51(spanfit.compile_llvm(clang(source, level), pack=True)) == b"hij\0mlkjihg"


SHARED = """
@c = internal constant [2 x i8] c"ok"
@ram = internal global [2 x i8] c"no"
@yes = global i1 true
define internal ptr @same(ptr %p) { ret ptr %p }
define ptr @public(ptr %p) { ret ptr %p }
define internal ptr @copied(ptr byval([2 x i8]) %p) {
  %pair = load i16, ptr %p
  store i16 %pair, ptr @ram
  ret ptr @ram
}
define internal ptr @first(...) {
  %list = alloca ptr
  call void @llvm.va_start(ptr %list)
  %p = va_arg ptr %list, ptr
  ret ptr %p
}
"""
STAYS_IN_CODE = {
    "select": "%p = select i1 %yes, ptr @c, ptr null",
    "call": "%p = call ptr @same(ptr @c)",
    "variable": "store volatile ptr @c, ptr %slot\n%p = load volatile ptr, ptr %slot",
    "copied table": "call void @llvm.memcpy(ptr %slot, ptr @table, i16 2, i1 false)\n"
    "%p = load ptr, ptr %slot",
}
GOES_TO_RAM = {
    "select": "%p = select i1 %yes, ptr @c, ptr @ram",
    "number": "%n = ptrtoint ptr @c to i16\n%p = inttoptr i16 %n to ptr",
    "from null": "%q = getelementptr i8, ptr null, i1 %yes\n%p = select i1 %yes, ptr @c, ptr %q",
    "compared": "%eq = icmp ne ptr @c, @ram\n%p = select i1 %eq, ptr @c, ptr null",
    "two callers": "call ptr @same(ptr @ram)\n%p = call ptr @same(ptr @c)",
    "public": "%p = call ptr @public(ptr @c)",
    "indirect": "%f = freeze ptr @same\n%p = call ptr %f(ptr @c)",
    "other type": "%n = call i16 @same(ptr @c)\n%p = inttoptr i16 %n to ptr",
    "byval": "%p = call ptr @copied(ptr byval([2 x i8]) @c)",
    "variadic": "%p = call ptr (...) @first(ptr @c)",
    "variadic byval": "%p = call ptr (...) @first(ptr byval([2 x i8]) @c)",
    "punned": "store ptr @c, ptr %slot\n%n = load i16, ptr %slot\n%p = inttoptr i16 %n to ptr",
    "punned table": "%n = load i16, ptr @table\n%p = inttoptr i16 %n to ptr",
    "aggregate": "%p = extractvalue { ptr } { ptr @c }, 0",
    "stored aggregate": "store { ptr } { ptr @c }, ptr %slot\n%p = load ptr, ptr %slot",
    "slot escapes": "store ptr @c, ptr %slot\n%s = call ptr @public(ptr %slot)\n"
    "%p = load ptr, ptr %s",
    "volatile": "load volatile i8, ptr @c\n%p = freeze ptr @c",
}


def reading(body, definitions=""):
    """It prints the two bytes at `%p`."""
    return f"""{SIMULATOR_IO}{SHARED}{definitions}
    @table = internal constant ptr @c
    define void @main() {{
      %slot = alloca ptr
      %yes = load i1, ptr @yes
      {body}
      %pair = load i16, ptr %p
      %high = lshr i16 %pair, 8
      %o = trunc i16 %pair to i8
      %k = trunc i16 %high to i8
      call void @put(i8 %o)
      call void @put(i8 %k)
      call void @finish()
      ret void
    }}"""


def is_in_code(image):
    return bytes(image)[image.address("c") :].startswith(b"ok")


@pytest.mark.parametrize(
    ("body", "moved"),
    [pytest.param(body, True, id=f"code {name}") for name, body in STAYS_IN_CODE.items()]
    + [pytest.param(body, False, id=f"RAM {name}") for name, body in GOES_TO_RAM.items()],
)
def test_a_constant_moves_only_if_every_use_is_a_known_read(body, moved):
    image = spanfit.compile_llvm(reading(body), "mcs51")
    assert (in_s51(image), is_in_code(image)) == (b"ok", moved)


@pytest.mark.parametrize(
    "definition",
    [
        "@seen = global ptr @c",
        "@seen = constant ptr @table",
        "@seen = alias i8, ptr @c",
        "@seen = internal global i16 ptrtoint (ptr @c to i16)",
        "define ptr @seen() { ret ptr @c }",
        "define void @reads_null() null_pointer_is_valid { ret void }",
    ],
)
def test_a_constant_that_may_be_seen_elsewhere_is_in_ram(definition):
    image = spanfit.compile_llvm(reading("%p = freeze ptr @c", definition), "mcs51")
    assert (in_s51(image), is_in_code(image)) == (b"ok", False)


VARIABLES = """
bytes   segment data
flags   segment bit
far     segment xdata
        rseg bytes
        ds 5
        rseg flags
        dbit 3
        rseg far
buffer: ds 300
        cseg at 0
        nop
        end
"""


@pytest.mark.parametrize("command", ["asm", "link"])
@pytest.mark.parametrize("output", ["a.hex", "a.o"])
def test_the_summary_and_both_sides_of_the_limit(command, output):
    Path("a.asm").write_text(VARIABLES)

    def said(limit, status):
        arguments = command, "a.asm", "-o", output, "-v", "--xdata-size", str(limit)
        return spanfit_cli(*arguments, status=status).stderr

    assert "takes 300 bytes of xdata, which is 1 byte over the limit of 299" in said(299, 1)
    assert "takes 300 bytes of xdata, and the chip has none" in said(0, 1)
    assert not Path(output).exists()
    assert "  RAM: bit 3 bits, data 5 bytes, idata none, xdata 300 bytes\n" in said(300, 0)


def test_the_limit_in_the_api():
    Path("a.asm").write_text(VARIABLES)
    assert spanfit.link("a.asm", xdata_size=300, section_starts={"xdata": 0x8000}).size == 1
    with pytest.raises(spanfit.Error, match=r"(?s)over the limit of 256.*'xdata.FAR' takes 300"):
        spanfit.link("a.asm", xdata_size=256)
    with pytest.raises(TypeError, match="must be an integer"):
        spanfit.link("a.asm", xdata_size="256")
    Path("a.s").write_text("nop\n")
    with pytest.raises(spanfit.Error, match="'x86-64' has no xdata"):
        spanfit.link("a.s", format="bin", xdata_size=0)


@pytest.mark.parametrize("start", [None, 0x8000])
def test_the_limit_counts_the_frames_of_every_module(start):
    first = """#include "io.h"
    char inner(char *);
    char first_global = 1;
    int main(void) { char a[400]; a[399] = 'k'; put(inner(a)), put(a[399]); return finish(); }
    """
    second = """#include "io.h"
    extern char first_global;
    char second_global[9] = "o";
    char *volatile top;
    static OPAQUE void fill(char *b) { for (int i = 0; i < 300; i++) b[i] = 0; top = b + 300; }
    char inner(char *a) {
        char b[300];
        fill(b);
        if (!first_global) inner(b);
        return put((u16)top), put((u16)top >> 8), second_global[0];
    }
    """
    objects = [spanfit.compile_llvm(clang(each, "-O0"), format="elf") for each in (first, second)]
    starts = start and {"xdata": start}
    printed = in_s51(spanfit.link(objects, section_starts=starts, xdata_size=768))
    reached = int.from_bytes(printed[:2], "little") - (start or 0)
    assert printed[2:] == b"ok" and 700 < reached <= 768
    with pytest.raises(spanfit.Error, match="over the limit"):
        spanfit.link(objects, section_starts=starts, xdata_size=reached - 1)
