"""What gcc and clang write is assembled, linked by ld and by lld, and run."""

import os
import re
import sys
from pathlib import Path

import pytest
from x86.judge import assert_like_gnu, code_size, gnu, ours

from support.tools import missing, run

PROGRAMS = Path(__file__).parent / "programs"
DUKTAPE = Path("/usr/share/duktape")
CSMITH = Path("/usr/include/csmith")
COMPILERS = ["gcc", "clang"]
# Every pair of level, width, position independence and syntax occurs at least once.
FLAGS = [
    "-O0 -fPIC",
    "-O0 -m32 -fno-pie -masm=intel",
    "-O2 -fno-pie",
    "-O2 -m32 -fPIC -masm=intel",
    "-Os -fPIC -masm=intel",
    "-Os -m32 -fno-pie",
    "-O2 -fPIC -fno-plt -ffunction-sections -fdata-sections",
]


def compile_to_text(compiler, flags, source):
    return run(
        compiler, *flags.split(), "-w", "-S", source, "-o", "-", errors="surrogateescape"
    ).stdout


def bits_of(flags):
    return 32 if "-m32" in flags else 64


def outputs(driver, flags, *inputs, arguments=()):
    """What the program prints, linked by each linker. Neither may say anything."""
    options = [f"-m{bits_of(flags)}", "-no-pie" if "-fno-pie" in flags else "-pie"]
    for linker in ("bfd", "lld"):
        assert run(driver, *options, f"-fuse-ld={linker}", *inputs, "-lm", "-o", "a").stderr == ""
        yield run("./a", *arguments, timeout=20).stdout


def check_program(compiler, flags, source, driver="gcc"):
    text = compile_to_text(compiler, flags, source)
    assert ours(text, bits_of(flags)) == ""
    run(compiler, *flags.split(), "-w", "-c", source, "-o", "theirs.o")
    expected = next(outputs(driver, flags, "theirs.o"))
    assert list(outputs(driver, flags, "ours.o")) == [expected] * 2
    return text, expected


def without_choices(text):
    return re.sub(r"(?m)^\t\.(p2align|addrsig).*", "", text)


@pytest.mark.parametrize("flags", FLAGS)
@pytest.mark.parametrize("compiler", COMPILERS)
def test_c(compiler, flags):
    text, printed = check_program(compiler, flags, PROGRAMS / "features.c")
    assert printed.endswith("stopped\n")
    # GNU as makes of this a TLS sequence that no linker takes.
    if (compiler, flags) != ("clang", "-O2 -m32 -fPIC -masm=intel"):
        gnu(re.sub(r"\.addrsig.*", "", text), bits_of(flags))
        assert code_size("ours.o") <= code_size("gnu.o")
        assert_like_gnu(without_choices(text), bits_of(flags))


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("gcc", "-O2 -fPIC"),
        ("gcc", "-O0 -m32 -fno-pie -masm=intel"),
        ("clang", "-O2 -m32 -fPIC"),
        ("clang", "-Os -fno-pie -masm=intel"),
    ],
)
def test_exceptions_unwind(compiler, flags):
    _, printed = check_program(compiler, flags, PROGRAMS / "unwind.cpp", "g++")
    drops = "".join(f"drop {n}\n" for n in range(1, 6))
    assert printed == drops + "out of range after 45, 21 calls\nno sides\n"


@pytest.mark.parametrize(
    ("compiler", "seed", "flags"), list(zip(COMPILERS * 4, [1, 2, 3, 8, 5, 6, 7], FLAGS))
)
def test_csmith(compiler, seed, flags):
    if not CSMITH.is_dir():
        missing("libcsmith-dev")
    run("csmith", "--seed", seed, "--max-funcs", 3, "-o", "random.c")
    text, printed = check_program(compiler, f"{flags} -I{CSMITH}", "random.c")
    assert printed.startswith("checksum")
    gnu(re.sub(r"\.addrsig.*", "", text), bits_of(flags))
    assert code_size("ours.o") <= code_size("gnu.o")


def test_duktape_evaluates_javascript():
    if not DUKTAPE.is_dir():
        missing("duktape-dev")
    text = compile_to_text("gcc", "-O2", DUKTAPE / "duktape.c")
    assert ours(text) == ""
    gnu(text)
    assert code_size("ours.o") <= code_size("gnu.o")
    script = """
        function fib(n) { return n < 2 ? n : fib(n - 1) + fib(n - 2); }
        var caught; try { null.x; } catch (e) { caught = e.name; }
        JSON.stringify([fib(20), "a-b-c".replace(/-(.)/g, "$1$1"), [3, 1, 2].sort(),
                        Math.sqrt(2).toFixed(6), caught, new Date(0).toISOString()]);
    """
    expected = '[6765,"abbcc",[1,2,3],"1.414214","TypeError","1970-01-01T00:00:00.000Z"]\n'
    inputs = (f"-I{DUKTAPE}", PROGRAMS / "javascript.c", "ours.o")
    assert list(outputs("gcc", "", *inputs, arguments=[script])) == [expected] * 2


def test_the_same_input_gives_the_same_bytes():
    Path("in.s").write_text(compile_to_text("gcc", "-O2 -fPIC", PROGRAMS / "features.c"))
    for seed in "12":
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        run(sys.executable, "-m", "spanfit", "asm", "in.s", "-o", f"{seed}.o", env=environment)
    assert Path("1.o").read_bytes() == Path("2.o").read_bytes()
