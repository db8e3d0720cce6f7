"""C programs: the same image as sdld's when forms are kept, and the same behaviour when not."""

import re
from pathlib import Path

import pytest
from sdcc.firmware import (
    ORDERS,
    PROGRAMS,
    SIMULATOR,
    assert_same_as_sdld,
    compile_c,
    image,
    link_library_sources,
    members_in,
    refusal,
    relink,
)

from support.s51 import simulate
from support.tools import run, spanfit_cli

MODELS = [
    "--model-small",
    "--model-medium",
    "--model-large",
    "--model-small --stack-auto",
    "--model-large --stack-auto",
]


def assert_behaves(least_saved=1):
    """Return the bytes saved in order, and with --reorder."""
    expected = simulate("fw.ihx").output
    assert expected
    saved = []
    for order in ORDERS:
        saved.append(relink(*order).saved)
        assert simulate("small.ihx").output == expected
    assert least_saved <= saved[0] <= saved[1]
    return saved


def size_in_mem():
    return int(re.search(r"ROM/EPROM/FLASH +\S+ +\S+ +(\d+)", Path("fw.mem").read_text())[1])


@pytest.mark.parametrize("flags", [*MODELS, "--debug", "--no-peep", "--model-huge"])
def test_switches_interrupts_and_pointers(flags, either_sdcc):
    source = (PROGRAMS / "features.c").read_text()
    if "huge" in flags:
        source = source.replace("__using(1) { ticks", "__nonbanked __using(1) { ticks")
        source += "__sfr __at(0xfe) PSBANK;"
    compile_c(source, *flags.split())
    assert assert_same_as_sdld().size == size_in_mem()
    if flags in ("--debug", "--model-huge"):
        assert relink().saved > 20
    else:
        assert_behaves(least_saved=20)


def test_the_program_has_every_shape_of_switch():
    compile_c((PROGRAMS / "features.c").read_text())
    text = re.sub(r"(?m)^;.*\n", "", Path("fw.asm").read_text())
    for shape in (r"jmp\t@a\+dptr\n\d+\$:\n\tsjmp", r"jmp\t@a\+dptr\n\d+\$:\n\tljmp", r"-3-\.\)"):
        assert re.search(shape, text)


@pytest.mark.parametrize("strategy", ["long", "shrink", "grow", "dickson", "cerco"])
def test_every_strategy_gives_working_code(strategy):
    compile_c(
        SIMULATOR
        + """
        volatile unsigned char n;
        void show(unsigned char x) { if (x & 1) put(x); else put(n++); }
        void main(void) { for (unsigned char i = 0; i < 9; i++) show(i); stop(); }
        """
    )
    relink("-s", strategy)
    assert simulate("small.ihx").output == bytes([0, 1, 1, 3, 2, 5, 3, 7, 4])


@pytest.mark.parametrize("flags", ["--model-large", "--model-large --stack-auto"])
def test_printf_and_floats(flags):
    compile_c((PROGRAMS / "libc.c").read_text(), *flags.split())
    assert_same_as_sdld()
    assert_behaves()


@pytest.mark.parametrize("flags", MODELS[:2] + MODELS[3:4])
def test_printf_and_floats_in_the_small_models(flags):
    compile_c(
        "#include <stdio.h>\n"
        + SIMULATOR
        + """
        int putchar(int c) { put(c); return c; }
        volatile float x = 2.5f;
        void main(void) { printf("%d %s %lx", (int)(x * x / 0.25f), "ok", 77777L); stop(); }
        """,
        *flags.split(),
    )
    assert_same_as_sdld()
    assert simulate("fw.ihx").output.lower() == b"25 ok 12fd1"
    assert_behaves()


def test_the_c_library_as_modules():
    compile_c((PROGRAMS / "libc.c").read_text(), "--model-large")
    link_library_sources(members_in("fw.map"), "--model-large")
    assert assert_same_as_sdld().size == size_in_mem()
    in_order, reordered = assert_behaves()
    assert in_order >= 120
    assert reordered >= 250


CSMITH_RUNTIME = (
    SIMULATOR
    + """
    #include <stdint.h>
    static uint16_t sum;
    static void mix(uint32_t value) { sum = sum * 31 + (uint16_t)value + (value >> 16); put(sum); }
    #define transparent_crc(value, name, flag) mix(value)
    #define platform_main_begin()
    #define crc32_gentab()
    #define platform_main_end(crc, flag) stop()
    #define printf(...)
    """
)
CSMITH = (
    "--no-argc --no-longlong --no-math64 --no-safe-math --no-divs --no-structs --no-unions "
    "--no-bitfields --max-funcs 4 --max-block-depth 3 --max-array-dim 1 --max-expr-complexity 4"
)


@pytest.mark.parametrize("seed", [1, 2, 6, 10, 12, 16])
def test_csmith(seed):
    Path("csmith.h").write_text(CSMITH_RUNTIME)
    compile_c(run("csmith", "--seed", seed, *CSMITH.split()).stdout, "--model-large")
    assert_same_as_sdld()
    assert_behaves()


OVERFLOWING = (
    SIMULATOR
    + "void main(void) {"
    + "".join(f"put({number});" for number in range(100))
    + "stop(); }"
)


def test_firmware_that_sdld_has_no_room_for():
    compile_c(OVERFLOWING)
    size, fitted = size_in_mem(), relink().size
    Path("fw.ihx").unlink()
    failed = compile_c(OVERFLOWING, "--code-size", fitted, check=False)
    assert "Insufficient ROM" in failed.stderr
    assert relink().saved == size - fitted >= 100
    assert simulate("small.ihx").output == bytes(range(100))

    Path("small.ihx").unlink()
    compile_c(OVERFLOWING, "--code-size", fitted - 1, check=False)
    assert re.match(rf"fw.lk:\d+:1: error: .*1 byte over the limit of {fitted - 1}", refusal())
    assert relink("--code-size", fitted).size == fitted


def test_acall_ajmp_that_sdld_cannot_link():
    source = (
        SIMULATOR + "void main(void) {" + "sim = 1; sim = 2;" * 500 + "put(7); put(8); stop(); }"
    )
    assert "2K Page" in compile_c(source, "--acall-ajmp", check=False).stderr
    relink()
    assert simulate("small.ihx").output == b"\7\x08"


@pytest.mark.parametrize("name", ["main", "_main"])
def test_pin_keeps_a_function_as_it_is(name):
    compile_c(OVERFLOWING)
    free, pinned = relink(), relink("--pin", name)
    assert free.saved - pinned.saved == 101
    assert pinned.at("_main", 4) == bytes.fromhex("75820012")
    assert simulate("small.ihx").output == bytes(range(100))


def test_raw_binary():
    compile_c(OVERFLOWING, "--code-loc", "0x400")

    spanfit_cli("relink", "fw.lk", "--explicit", "keep", "-o", "small.bin")
    assert dict(enumerate(Path("small.bin").read_bytes(), 0x400)) == image("fw.ihx")
