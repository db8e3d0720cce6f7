"""NASM's standard macro packages and its wide strings, with NASM as the judge."""

from pathlib import Path

import pytest
from nasm.judge import assert_like_nasm, errors, ours, theirs

from support.tools import run, script, spanfit_cli

MODES = [(mode, bits) for mode in ("nop", "generic", "k7", "k8", "p6") for bits in (16, 32, 64)]
MODES.remove(("k7", 16))  # NASM goes on with a part of the mode before.


def paddings(sizes):
    return "".join(f"times {256 - size} int3\nalign 256\n" for size in sizes)


@pytest.mark.parametrize("mode, bits", MODES)
def test_each_mode_pads_as_nasm_does(mode, bits):
    source = f"%use smartalign\nbits {bits}\n"
    for threshold in ("", ", nojmp", ", 1 + 2"):
        source += f"ALIGNMODE {mode.upper()}{threshold}\n"
        source += paddings([*range(20), *range(127, 135), 255])
    assert_like_nasm(source)


@pytest.mark.parametrize("format", ["bin", "elf32", "elf64"])
def test_padding_follows_the_jumps_before_it(format):
    source = """
        %use smartalign
        a: jz b
        align 8
        jz c
        align 64
        b: jmp a
        align 4, db 0xcc
        alignb 8
        times 130 nop
        sectalign on
        align 16
        c: ret
    """
    assert_like_nasm(source, format)


def test_the_jump_over_padding_is_near_without_optimisation():
    source = "%use smartalign\nbits 32\n" + paddings([9, 40])
    Path("in.asm").write_text(source)
    run(script("spanfit-nasm"), "-O0", "in.asm", "-o", "ours.out")
    assert Path("ours.out").read_bytes() == theirs(source, "bin", "-O0")


def test_a_mode_can_be_saved_and_a_second_use_keeps_it():
    assert_like_nasm(f"""
        %use smartalign
        alignmode p6, 5
        %xdefine saved __ALIGNMODE__
        alignmode nop
        {paddings([4])}
        alignmode saved
        %use "SmartAlign"
        {paddings([5, 6])}
        %ifdef __?USE_SMARTALIGN?__
        db 1
        %endif
    """)


def test_alignmode_is_a_plain_name_without_its_package():
    assert_like_nasm("alignmode nop\ndw alignmode\nalign 8")


@pytest.mark.parametrize("mode", ["p6, nojmp", "generic"])
def test_the_linker_pads_anew_in_the_mode_of_the_object(mode):
    """The jump shrinks only in the link, so the padding behind it grows."""
    head = f"%use smartalign\nbits 64\nalignmode {mode}\n"
    first, second = "_start: jmp other\nalign 32\nret\nalign 16, int3\n", "other: ret\n"
    texts = {"a": f"global _start\nextern other\n{first}", "b": f"global other\n{second}"}
    for name, text in texts.items():
        Path(f"{name}.o").write_bytes(ours(head + text, "elf64"))
    spanfit_cli("link", "a.o", "b.o", "-f", "bin", "-o", "linked.bin")
    assert Path("linked.bin").read_bytes() == theirs(head + first + second)


def test_numbered_registers():
    names = [f"r{n}{size}" for n in range(16) for size in ("", "d", "W", "b", "l")]
    names += [f"R{n}h" for n in range(4)]
    assert_like_nasm("%use altreg\nbits 64\n" + "".join(f"inc {name}\n" for name in names))


def test_names_for_floats():
    assert_like_nasm("%use fp\ndd Inf, -Inf, NaN, QNaN, SNaN\ndq float16(1.5), float64(-0.1) + 1")


def test_logarithms():
    numbers = (0, 1, 2, 3, 4, 5, 1023, 1024, 1025, -1)
    source = "".join(f"db ilog2f({n}), ILOG2C({n})\n" for n in numbers)
    source += "size equ 8\nshl ax, ilog2(size) + 1\nmov al, [eax + ebx*ilog2e(16) + ilog2(2)]\n"
    assert_like_nasm(f"%use ifunc\n{source}db __ilog2e__(1 << 63)")


def test_wide_strings():
    assert_like_nasm(r"""
        %define u(x) __?utf16?__(x)
        dw u('C:\WINDOWS'), 0, u(`\u263a \U0001f600`), u("a,b;c")
        dd __utf32__("grüß"), __?UTF32BE?__ 'x', __utf16be__ ( "odd" ), __?utf16le?__('')
        db "__utf16__('stays')"
        mov eax, u("ab") + 1
    """)


@pytest.mark.parametrize(
    "source, message",
    [
        ("%use masm", "'masm' is not supported"),
        ("%use smartalig", "did you mean 'smartalign'"),
        ("%use", "unknown package"),
        ("alignmode p6", "needs '%use smartalign'"),
        ("%use smartalign\nalignmode p5", "unknown alignment mode 'p5'"),
        ("%use smartalign\nalignmode p6, 1, 2", "takes a mode"),
        ("sectalign off", "'sectalign off' is not supported"),
        ("%use ifunc\ndb ilog2(6)", "power of two, and not 6"),
        ("%use ifunc\na: db ilog2(a)", "needs a constant"),
        ("%use ifunc\ndb ilog2w(6)", "ilog2w?__' is not supported"),
        ("%use fp\ndb float8(1.0)", "float8?__' is not supported"),
        (r"dw __utf16__(`\xff`)", "not valid UTF-8"),
    ],
)
def test_a_fault_gives_one_error_on_its_line(source, message):
    [(number, text)] = errors(source)
    assert number == source.count("\n") + 1 and message in text
