"""What the MCS-51 lowering promises in docs/llvm.md, beyond running ordinary programs."""

import os
import sys
from pathlib import Path

import pytest
from llvm import random_ir
from llvm.harness import DUMP, SIMULATOR_IO, clang, code_of, in_s51, on_8051

import spanfit
from spanfit.targets.mcs51.llvm.abi import DATA_LAYOUT
from support.tools import ROOT, run


def main(body):
    return f"define void @main() {{\n{body}\ncall void @finish()\nret void\n}}\n"


def helpers(image):
    return {name.removeprefix("__spanfit_") for name in image.symbols if "__spanfit_" in name}


@pytest.mark.parametrize(
    ("layout", "memory"),
    [
        ("", "01 05040302 0706"),
        ("e-p:16:16-i32:16", "0100 05040302 0706"),
        ("E-p:16:16-i32:32", "01000000 02030405 0607 0000"),
    ],
)
def test_the_data_layout_is_followed_and_the_triple_is_not(layout, memory):
    ir = f"""
    target datalayout = "{layout}"
    target triple = "sparc-sun-solaris"
    %T = type {{ i8, i32, i16 }}
    @given = global %T {{ i8 1, i32 u0x02030405, i16 u0x0607 }}
    @copy = global %T zeroinitializer
    """
    body = """
    %whole = load %T, ptr @given
    %sum = add i32 u0x02030400, 5
    %same = insertvalue %T %whole, i32 %sum, 1
    store %T %same, ptr @copy
    %size = ptrtoint ptr getelementptr (%T, ptr null, i16 1) to i16
    call void @dump(ptr @given, i16 %size)
    call void @dump(ptr @copy, i16 %size)
    """
    assert on_8051(ir + DUMP + main(body)) == bytes.fromhex(memory) * 2


def test_the_published_layout_is_the_one_in_use():
    assert f'"{DATA_LAYOUT}"' in (ROOT / "docs" / "llvm.md").read_text()


def test_constant_expressions_aliases_and_alignment():
    ir = """
    @first = global i8 7
    @text = global [5 x i8] c"abcde", align 64
    @tail = alias i8, getelementptr (i8, ptr @text, i16 3)
    @table = global { ptr, i16, i8, i32 } { ptr @tail,
        i16 sub (i16 ptrtoint (ptr @tail to i16), i16 ptrtoint (ptr @text to i16)),
        i8 trunc (i16 add (i16 ptrtoint (ptr @text to i16), i16 2) to i8),
        i32 ptrtoint (ptr getelementptr (i8, ptr @text, i16 -1) to i32) }
    @absent = extern_weak global i8
    define void @aligned() {
      %pad = alloca i8
      %local = alloca i8, align 32
      call void @low(ptr %pad, i8 0)
      call void @low(ptr %local, i8 31)
      %again = load volatile i8, ptr @first
      %less = sub i8 %again, 4
      store i8 %less, ptr @first
      %more = icmp sgt i8 %less, 0
      br i1 %more, label %recurse, label %done
    recurse:
      call void @aligned()
      br label %done
    done:
      ret void
    }
    define void @low(ptr %p, i8 %mask) {
      %address = ptrtoint ptr %p to i8
      %bits = and i8 %address, %mask
      call void @put(i8 %bits)
      ret void
    }
    """
    body = """
    %tail = load ptr, ptr @table
    call void @dump(ptr %tail, i16 2)
    call void @dump(ptr getelementptr (i8, ptr @table, i16 2), i16 7)
    call void @low(ptr @absent, i8 255)
    call void @aligned()
    """
    image = spanfit.compile_llvm(ir + DUMP + main(body) + SIMULATOR_IO, "mcs51")
    text = image.address("text")
    assert text % 64 == 0
    table = bytes([3, 0, text + 2]) + (text - 1).to_bytes(4, "little")
    assert in_s51(image) == b"de" + table + bytes(5)


def test_nothing_is_at_the_null_pointer():
    assert spanfit.compile_llvm("@only = global i8 0", "mcs51").address("only") > 0


def test_start_up_clears_and_copies_whatever_memory_held():
    ir = '@zeros = global [600 x i8] zeroinitializer\n@data = global [2 x i8] c"ok"\n'
    body = """
    call void @dump(ptr @zeros, i16 600)
    call void @dump(ptr @data, i16 2)
    store [600 x i8] zeroinitializer, ptr @zeros
    store i32 -1, ptr getelementptr (i8, ptr @zeros, i16 596)
    store i16 -1, ptr @data
    %flag = load volatile i16, ptr inttoptr (i16 -4096 to ptr)
    store volatile i16 12345, ptr inttoptr (i16 -4096 to ptr)
    %twice = icmp eq i16 %flag, 12345
    br i1 %twice, label %end, label %reset
    reset:
    %vector = load volatile ptr, ptr @zeros
    call void %vector()
    unreachable
    end:
    """
    assert on_8051(ir + DUMP + main(body)) == (bytes(600) + b"ok") * 2


def test_code_memory_and_ports():
    source = """
    #include "io.h"
    #define CODE __attribute__((address_space(1)))
    typedef volatile __attribute__((address_space(2))) u8 Sfr;
    extern Sfr P1;
    const CODE i16 squares[] = {0, 1, 4, 9, 1600};
    const CODE char greeting[] = "from code";
    OPAQUE void say(const CODE char *s) { while (*s) put(*s++); }
    OPAQUE void toggle(Sfr *port, u8 mask) { *port ^= mask; }
    void blink(void) { P1 ^= 4; }
    int main(void) {
        say(greeting);
        for (u8 i = 3; i < 5; i++) number(squares[i]);
        P1 = 0x50, blink(), put(*(Sfr *)0x90);
        toggle(&P1, 0x11), put(P1);
        toggle((Sfr *)0xb0, 0xb5), put(*(Sfr *)0xb0);
        return finish();
    }
    """
    for level in "-O0", "-Os":
        image = spanfit.compile_llvm(clang(source, level))
        assert in_s51(image) == b"from code9 1600 \x54\x45\x4a"
        assert code_of(image, "greeting").startswith(b"from code\0")
        # xrl P1,#4, which reads the latch and not the pins; ret
        assert code_of(image, "blink").startswith(bytes.fromhex("63 90 04 22"))


def test_a_compare_is_fused_with_its_branch_and_values_stay_in_registers():
    ir = """
    define i8 @smaller(i8 %a, i8 %b) {
      %less = icmp ult i8 %a, %b
      br i1 %less, label %first, label %second
    second:
      br label %first
    first:
      %result = phi i8 [%a, %0], [%b, %second]
      ret i8 %result
    }
    """
    # clr c; mov a,r2; subb a,r3; jc 1f; mov r2,3; 1: ret
    code = code_of(spanfit.compile_llvm(ir, "mcs51"), "smaller")
    assert code.startswith(bytes.fromhex("c3 ea 9b 4002 aa03 22"))


def test_locals_whose_address_is_not_taken_need_no_xdata():
    source = "int sum(int n) { struct { int a, b; } s = {n, n}; while (n) s.b += n--; return s.b; }"
    assert "null" not in helpers(spanfit.compile_llvm(clang(source, "-O0")))


@pytest.mark.parametrize(
    ("body", "needed"),
    [
        ("%r = add i32 %a, %b", set()),
        ("%r = udiv i32 %a, 64", set()),
        ("%r = mul i32 %a, %b", {"mul32"}),
        ("%r = urem i32 %a, %b", {"udiv32"}),
        ("%r = sdiv i32 %a, %b", {"sdiv32", "udiv32"}),
        ("%unused = sdiv i32 %a, %b\n%r = freeze i32 %a", set()),
    ],
)
def test_helpers_come_only_when_used(body, needed):
    image = spanfit.compile_llvm(
        f"define i32 @f(i32 %a, i32 %b) {{\n{body}\nret i32 %r }}", "mcs51"
    )
    assert helpers(image) - {"init", "scratch"} == needed


def test_a_long_chain_of_calls_stays_within_the_processors_stack():
    links = "".join(
        f"""define i8 @f{n}(i8 %x) {{
          %y = call i8 @f{n + 1}(i8 %x)
          %z = add i8 %y, %x
          ret i8 %z
        }}
        """
        for n in range(200)
    )
    last = """define i8 @f200(i8 %x) {
      %sp = load volatile i8, ptr addrspace(2) inttoptr (i16 129 to ptr addrspace(2))
      call void @put(i8 %sp)
      ret i8 0
    }
    """
    body = "%r = call i8 @f0(i8 3)\ncall void @put(i8 %r)"
    image = spanfit.compile_llvm(links + last + main(body) + SIMULATOR_IO, "mcs51")
    deepest, result = in_s51(image)
    assert result == 600 % 256
    assert deepest < image.address("__spanfit_stack") + 24 <= 0x80


@pytest.mark.parametrize("count", [90, 200])
def test_more_live_values_than_internal_ram(count):
    loads = [f"%v{n} = call i32 @value(i32 {n})" for n in range(count)]
    sums = [f"%s{n + 1} = sub i32 %v{n}, %s{n}" for n in range(count)]
    ir = """@result = global i32 0
    define i32 @value(i32 %n) {
      %r = mul i32 %n, 2654435761
      ret i32 %r
    }
    """
    show = [f"store i32 %s{count}, ptr @result", "call void @dump(ptr @result, i16 4)"]
    total = 0
    for n in range(count):
        total = (n * 2654435761 - total) % 2**32
    body = "\n".join([*loads, "%s0 = freeze i32 0", *sums, *show])
    assert on_8051(ir + DUMP + main(body)) == total.to_bytes(4, "little")


def test_a_switch_on_every_byte():
    cases = " ".join(f"i8 {n}, label %to{n % 3}" for n in range(256))
    arms = "".join(f"to{n}:\ncall void @put(i8 {n})\nbr label %next\n" for n in range(3))
    body = f"""br label %loop
    loop:
    %i = phi i8 [0, %0], [%j, %next]
    switch i8 %i, label %next [{cases}]
    {arms}
    next:
    %j = add i8 %i, 1
    %wrapped = icmp eq i8 %j, 0
    br i1 %wrapped, label %end, label %loop
    end:
    """
    assert on_8051(main(body)) == bytes(n % 3 for n in range(256))


def test_an_alloca_in_a_loop_is_new_each_time():
    body = """br label %loop
    loop:
    %before = phi ptr [null, %0], [%cell, %loop]
    %i = phi i8 [65, %0], [%j, %loop]
    %cell = alloca i8
    store i8 %i, ptr %cell
    %j = add i8 %i, 1
    %more = icmp ne i8 %j, 70
    br i1 %more, label %loop, label %end
    end:
    call void @dump(ptr %before, i16 1)
    call void @dump(ptr %cell, i16 1)
    """
    assert on_8051(DUMP + main(body)) == b"DE"


def test_three_way_comparisons():
    calls = [(name, a, b) for name in ("scmp", "ucmp") for a, b in ((1, -1), (5, 5), (-2, 1))]
    body = "".join(
        f"%r{n} = call i8 @llvm.{name}(i32 {a}, i32 {b})\ncall void @put(i8 %r{n})\n"
        for n, (name, a, b) in enumerate(calls)
    )
    assert on_8051(main(body)) == bytes([1, 0, 255, 255, 0, 1])


def test_the_output_is_the_same_in_every_run():
    Path("random.ll").write_text(random_ir.module(7) + SIMULATOR_IO)
    command = [sys.executable, "-m", "spanfit", "asm", "-t", "mcs51", "random.ll", "-o", "-"]
    first, second = (run(*command, env={**os.environ, "PYTHONHASHSEED": n}).stdout for n in "12")
    assert first == second != ""


SCOPES = """#include "io.h"
static OPAQUE void mark(char *p, char c) { p[0] = p[SIZE - 1] = c; }
static OPAQUE void show(char *p) { put(p[0]); put(p[SIZE - 1]); }
OPAQUE void scopes(int again) {
    char outer[SIZE];
    mark(outer, 'o');
    for (int i = 0; i < 2; i++) {
        if (i) { char a[SIZE]; mark(a, 'a'); if (again) AGAIN; show(a); }
        else { char b[SIZE]; mark(b, 'b'); show(b); }
        { char c[SIZE]; mark(c, 'c'); show(c); }
    }
    show(outer);
}
int main(void) { scopes(seed); return finish(); }
"""


@pytest.mark.parametrize(
    "size, again, inner", [(30000, "put(46)", b"."), (15000, "scopes(0)", b"bbccaaccoo")]
)
def test_locals_that_are_never_alive_together_share_room(size, again, inner):
    ir = clang(SCOPES, "-O1", f"-DSIZE={size}", f"-DAGAIN={again}")
    assert in_s51(spanfit.compile_llvm(ir)) == b"bbcc" + inner + b"aaccoo"


def test_a_local_that_lives_round_a_loop_keeps_its_room():
    body = """%a = alloca [20 x i8]
        %b = alloca [20 x i8]
        br label %loop
    loop:
        %second = phi i1 [false, %0], [true, %first]
        call void @llvm.lifetime.start.p0(i64 20, ptr %b)
        store volatile i8 2, ptr %b
        call void @llvm.lifetime.end.p0(i64 20, ptr %b)
        br i1 %second, label %done, label %first
    first:
        call void @llvm.lifetime.start.p0(i64 20, ptr %a)
        store volatile i8 1, ptr %a
        br label %loop
    done:
        %kept = load volatile i8, ptr %a
        call void @put(i8 %kept)"""
    markers = "".join(f"declare void @llvm.lifetime.{e}.p0(i64, ptr)\n" for e in ("start", "end"))
    assert on_8051(markers + main(body)) == b"\1"


def test_a_program_that_nothing_starts_gets_a_warning():
    library = "define i8 @f() { ret i8 1 }"
    (warning,) = spanfit.compile_llvm(library, "mcs51").warnings
    assert "no start-up code" in warning.message
    assert not spanfit.compile_llvm(library, "mcs51", format="elf").warnings
    Path("f.ll").write_text(library)
    Path("main.ll").write_text(library.replace("@f", "@main"))
    Path("start.asm").write_text(" extrn code (__spanfit_init)\n org 0\n call __spanfit_init\n")
    for starter in ("main.ll", "start.asm"):
        for reorder in (False, True):
            assert not spanfit.link(["f.ll", starter], target="mcs51", reorder=reorder).warnings
    assert len(spanfit.link(["f.ll"], target="mcs51", reorder=True).warnings) == 1


EIGHT_BYTES = """#include "io.h"
typedef struct { i16 x, y, z, w; } V;
struct { u32 a : 20, b : 12; i32 c : 9, d : 23; } bits = {1, 2, -3, 4};
OPAQUE void choose(V *to, int c) { V zero = {0}, one = {1, 2, 3, 4}; *to = c ? one : zero; }
OPAQUE u8 swap(V *p, V *q) { V t = *p; *p = *q; *q = t; return t.z; }
OPAQUE void mix(void) { bits.d = bits.c; bits.b ^= bits.a; }
int main(void) {
    V v[2];
    choose(v, seed), choose(v + 1, !seed), mix();
    put(swap(v, v + 1)), put(v[0].w), put(v[1].w), put(bits.d), put(bits.b == 3);
    return finish();
}
"""


@pytest.mark.parametrize("level", ["-O0", "-O1", "-Os"])
def test_structures_of_eight_bytes(level):
    ir = clang(EIGHT_BYTES, level)
    assert "and i64" in ir
    assert in_s51(spanfit.compile_llvm(ir)) == b"\3\0\4\xfd\1"


def test_addresses_as_i64_in_an_object():
    ir = """
    @first = global [9 x i8] zeroinitializer
    @numbers = global [3 x i64] [i64 ptrtoint (ptr @first to i64), i64 0,
        i64 sub (i64 ptrtoint (ptr @first to i64), i64 ptrtoint (ptr @numbers to i64))]
    """
    body = """
    store i64 add (i64 ptrtoint (ptr @first to i64), i64 u0x8877665544332211),
        ptr getelementptr (i64, ptr @numbers, i64 1)
    call void @dump(ptr @numbers, i16 24)
    """
    module = spanfit.compile_llvm(ir + DUMP + main(body) + SIMULATOR_IO, "mcs51", format="elf")
    image = spanfit.link(module)
    first, numbers = image.address("first"), image.address("numbers")
    expected = first, first + 0x8877665544332211, (first - numbers) % 2**64
    assert in_s51(image) == b"".join(each.to_bytes(8, "little") for each in expected)


@pytest.mark.parametrize("bits", [40, 64, 65, 96, 128, 129, 256])
def test_products_at_each_width(bits):
    left, right, size = 3**200 % 2**bits, (-(5**90) << 8 | 255) % 2**bits, -(-bits // 8)
    ir = f"@left = global i{bits} {left}\n@right = global i{bits} {right}\n"
    body = f"""
    %left = load i{bits}, ptr @left
    %right = load i{bits}, ptr @right
    %product = mul i{bits} %left, %right
    %quotient = {"udiv" if bits <= 96 else "xor"} i{bits} %product, 1000000007
    store i{bits} %product, ptr @left
    store i{bits} %quotient, ptr @right
    call void @dump(ptr @left, i16 {size})
    call void @dump(ptr @right, i16 {size})
    """
    product = left * right % 2**bits
    expected = product, product // 1000000007 if bits <= 96 else product ^ 1000000007
    assert on_8051(ir + DUMP + main(body)) == b"".join(n.to_bytes(size, "little") for n in expected)
