"""IR for the MCS-51, linked with assembly and with other IR."""

import re
from pathlib import Path

import pytest
from llvm.harness import DUMP, SIMULATOR_IO, clang, code_of, in_s51

import spanfit
from support.tools import spanfit_cli


def test_assembly_calls_ir_and_ir_calls_assembly():
    Path("library.ll").write_text(
        SIMULATOR_IO
        + DUMP
        + """
    @base = global i32 u0x01020304
    declare i16 @join(i8, i8)
    define void @work(i8 %x, i32 %y, i16 %z) {
      %kept = load i32, ptr @base
      %joined = call i16 @join(i8 %x, i8 u0x22)
      %sum = add i32 %kept, %y
      store i32 %sum, ptr @base
      call void @dump(ptr @base, i16 4)
      store i16 %joined, ptr @base
      store i16 %z, ptr getelementptr (i8, ptr @base, i16 2)
      call void @dump(ptr @base, i16 4)
      call void @finish()
      ret void
    }
    """
    )
    destroy = "".join(f"\tmov __spanfit_scratch+{n},#0EEh\n" for n in range(32))
    Path("start.asm").write_text(f"""
        extrn code (work, __spanfit_init)
        extrn data (__spanfit_scratch)
        public join
        cseg at 0
        mov sp,#0BFh
        call __spanfit_init
        mov r2,#11h
        mov r3,#40h
        mov r4,#30h
        mov r5,#20h
        mov r6,#10h
        mov r7,#0CDh
        mov __spanfit_scratch,#0ABh
        call work
join:   mov a,r2
        xch a,r3
        mov r2,a
{destroy}
        ret
        end
    """)
    spanfit_cli("asm", "library.ll", "-t", "mcs51", "-o", "library.o")
    spanfit_cli("asm", "start.asm", "-o", "start.o")
    assert in_s51(spanfit.link(["start.o", "library.o"])) == bytes.fromhex("44332211 2211 cdab")


@pytest.mark.parametrize(("order", "xdata"), [(1, None), (-1, None), (1, 0x8000)])
def test_two_modules_link(order, xdata):
    first = """
    #include "io.h"
    extern i32 total, zeros[3];
    i32 pong(i16);
    i16 step = 3;
    __attribute__((weak)) const char *who(void) { return "weak "; }
    i32 ping(i16 n) { return n ? pong(n - 1) / 2 + n : total; }
    int main(void) { text(who()), number(ping(300)), number(total + zeros[2]); return finish(); }
    """
    second = """
    #include "io.h"
    extern i16 step;
    i32 ping(i16), total = 100000, zeros[3];
    const char *who(void) { return "strong "; }
    i32 pong(i16 n) { total += step; return ping(n) * step / 2; }
    """
    images = [spanfit.compile_llvm(clang(each, "-O1"), format="elf") for each in (first, second)]
    value = 100900
    for n in range(1, 301):
        value = value * 3 // 2 // 2 + n
    linked = spanfit.link(images[::order], section_starts=xdata and {"xdata": xdata})
    assert linked.address("total") > (xdata or 0)
    assert in_s51(linked) == f"strong {value} 100900 ".encode()
    assert len(re.findall(re.escape(code_of(linked, "__spanfit_udiv32")[:30]), bytes(linked))) == 1


def test_an_interrupt_handler_in_assembly_links_beside_the_reset_vector():
    Path("timer.asm").write_text("""
        cseg at 0Bh
        inc P1
        reti
        end
    """)
    source = """
    #include "io.h"
    extern volatile __attribute__((address_space(2))) u8 P1, TMOD, TCON, IE;
    int main(void) {
        P1 = 0, TMOD = 2, IE = 0x82, TCON = 0x10;
        while (P1 < 5) next();
        number(-123456);
        return finish();
    }
    """
    Path("main.ll").write_text(clang(source, "-O1"))
    assert in_s51(spanfit.link(["main.ll", "timer.asm"], target="mcs51")) == b"-123456 "
