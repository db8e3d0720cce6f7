"""spanfit-as, as compilers call it."""

import os
import re
from pathlib import Path

import pytest
from x86.judge import code_size, sections, symbols
from x86.line_tables import debug, rows

from support.tools import missing, run, script

PROGRAMS = Path(__file__).parent / "programs"
DUKTAPE = Path("/usr/share/duktape")


@pytest.fixture
def folder():
    """One that has spanfit under the name `as`."""
    Path("bin").mkdir()
    Path("bin/as").symlink_to(script("spanfit-as"))
    return Path("bin").resolve()


def stand_in(*arguments, text="", status=0, **variables):
    done = run(
        script("spanfit-as"), *arguments, input=text, check=False, env=os.environ | variables
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def code(path="a.out"):
    return sections(path)[".text"][1]


@pytest.mark.parametrize(
    "driver, flags",
    [
        ("g++", "-O0 -g -m32"),
        ("g++", "-O2 -g -pipe -Wa,--pack -ffile-prefix-map=/a=/b"),
        ("clang++", "-O2 -g -fno-integrated-as"),
        ("clang++", "-O0 -g -m32 -fno-integrated-as"),
    ],
)
def test_a_compiler_calls_it(folder, driver, flags):
    command = driver, f"-B{folder}", *flags.split(), "-w"
    assert run(*command, "-c", PROGRAMS / "unwind.cpp", "-o", "a.o").stderr == ""
    assert ".spanfit" in sections("a.o")
    run(*command, "a.o", "-o", "a")
    assert run("./a").stdout.endswith("out of range after 45, 21 calls\nno sides\n")


def test_duktape_with_debugging_information(folder):
    if not DUKTAPE.is_dir():
        missing("duktape-dev")
    sources = DUKTAPE / "duktape.c", PROGRAMS / "javascript.c"
    run("gcc", f"-B{folder}", "-O0", "-g", "-pipe", f"-I{DUKTAPE}", *sources, "-lm", "-o", "a")
    assert run("./a", "6 * 7").stdout == "42\n"
    assert re.search(
        r"duk_push_int \(thr=0x\w+, val=\d+\) at", debug("a", "break duk_push_int", "run 1")
    )


@pytest.mark.parametrize("driver", ["gcc", "clang -fno-integrated-as"])
def test_a_source_for_the_preprocessor(folder, driver):
    Path("seven.h").write_text("#define SEVEN 7\n\n\n")
    Path("main.S").write_text('#include "seven.h"\n.globl main\nmain:\n mov $SEVEN,%eax\n ret\n')
    run(*driver.split(), f"-B{folder}", "-g", "main.S", "-o", "a")
    assert run("./a", check=False).returncode == 7
    if driver == "gcc":
        assert [row[1:3] for row in rows("a")][:2] == [("main.S", 4), ("main.S", 5)]
    Path("main.S").write_text('#include "seven.h"\nwrong\n')
    assert "main.S:2:1: error" in run(*driver.split(), f"-B{folder}", "main.S", check=False).stderr


def test_inputs():
    Path("a.s").write_text(".macro one\n.byte 1\n.endm\njmp b")
    Path("b.s").write_text("b: one\n")
    stand_in("a.s", "-", "b.s", text=".byte 2")
    assert code() == b"\xeb\1\2\1"
    stand_in(text="ret")
    assert code() == b"\xc3"
    stand_in("-c", "--", "-o", "my.bin", text="")
    assert Path("my.bin").read_bytes().startswith(b"\x7fELF")


def test_options_mean_what_they_do_to_gnu_as():
    Path("my includes").mkdir()
    Path("my includes/x.s").write_text(".globl f\nf: mov $A+B,%eax\npush $0\n")
    Path("in.s").write_text('.include "x.s"\n')
    Path("inner").write_text("-defsym B=0x20\n")
    Path("flags").write_text("-I 'my includes' @inner \"--defsym=A=1\"\n-Qy\n")
    for name, program in (("gnu.o", "as"), ("ours.o", script("spanfit-as"))):
        run(program, "--32", "@flags", "--noexecstack", "-mtune=generic32", f"-o{name}", "in.s")
    assert (code("ours.o"), symbols("ours.o")) == (code("gnu.o"), symbols("gnu.o"))
    assert Path("ours.o").read_bytes()[4] == 1


def test_the_stack_and_the_syntax():
    stand_in("--execstack", "-msyntax=intel", "-mnaked-reg", text="mov eax, 1")
    assert sections("a.out")[".note.GNU-stack"][0].sh_flags == 4 and code() == b"\xb8\1\0\0\0"
    stand_in("--execstack", "--noexecstack", text="ret")
    assert sections("a.out")[".note.GNU-stack"][0].sh_flags == 0


@pytest.mark.parametrize(
    "flag, version", [("-g", 4), ("--gdwarf-5", 5), ("-gdwarf-3", 3), ("--gdwarf2", 2)]
)
def test_versions_of_dwarf(flag, version):
    Path("in.s").write_text('nop\n.section .text.b,"ax"\nret\n')
    stand_in(flag, "--debug-prefix-map", f"{Path.cwd()}=/src", Path("in.s").resolve())
    run("ld", "-e0", "a.out", "-o", "a")
    assert [row.line for row in rows("a")] == [1, 1, 3, 3]
    dump = run("llvm-dwarfdump", "--debug-info", "--debug-line", "a").stdout
    assert f"version: {version}" in dump and '"/src/in.s"' in dump and str(Path.cwd()) not in dump
    run("llvm-dwarfdump", "--verify", "a")


def test_warnings():
    text = '.warning "careful"\nret'
    assert "careful" in stand_in(text=text).stderr
    assert stand_in("-W", "-o", "quiet.o", text=text).stderr == ""
    assert "careful" not in stand_in("--no-warn", text=f"{text}\nwrong", status=1).stderr
    assert "careful" in stand_in("--fatal-warnings", "-o", "fatal.o", text=text, status=1).stderr
    assert Path("quiet.o").exists() and not Path("fatal.o").exists()


def test_versions():
    assert stand_in("--version").stdout.startswith("spanfit-as 0.")
    assert "--defsym" in stand_in("--help").stdout and not Path("a.out").exists()
    assert stand_in("-v", text="ret").stderr.startswith("spanfit-as 0.") and code() == b"\xc3"


def test_its_own_flags():
    text = ".globl f\nf: ret\nunused: inc %eax\nret"
    stand_in("--pack", "--listing", "a.lst", text=text)
    assert code_size("a.out") == 1 and Path("a.lst").exists()
    stand_in("--keep=unused", text=text, SPANFIT_FLAGS="--pack")
    assert code_size("a.out") == 4


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--x32"], "the option '--x32' is not supported"),
        (["-gstabs"], "the option '-gstabs' is not supported"),
        (["-march=i386"], "the option '-march=i386' is not supported"),
        (["-o"], "the option '-o' needs a value"),
        (["--defsym", "x"], "needs an '='"),
        (["--defsym", "x=("], "<command line>"),
        (["@loop"], "does it name itself?"),
        (["@absent"], "cannot read '@absent'"),
        (["loop", "absent.s"], "cannot read 'absent.s'"),
    ],
)
def test_a_wrong_command_line_leaves_the_earlier_object(arguments, message):
    Path("a.out").write_text("earlier")
    Path("loop").write_text("@loop")
    assert message in stand_in(*arguments, status=1).stderr
    assert Path("a.out").read_text() == "earlier"
