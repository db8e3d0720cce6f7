"""Line tables: the rows are those of GNU as, and gdb finds its way by them."""

import re
from collections import Counter
from pathlib import Path

import pytest
from iced_x86 import FlowControl, Mnemonic, OpKind
from x86.judge import errors, gnu, ours
from x86.line_tables import debug, lines_of_instructions, rows, rows_by_instruction

import spanfit
from support.tools import run, spanfit_cli

PROGRAMS = Path(__file__).parent / "programs"
TWICE = """#include <stdio.h>
int twice(int x) {
  return x * 2;
}
int main(void) {
  printf("%d\\n", twice(21));
  return 0;
}
"""


def compiled(compiler, flags, source):
    external = ["-fno-integrated-as"] * (compiler == "clang")
    return run(compiler, *external, *flags.split(), "-w", "-S", source, "-o", "-").stdout


def assert_rows_like_gnu(text, bits=64, options=(), driver=None):
    gnu(text, bits, *options)
    Path("gnu.s").rename("in.s")
    run("as", f"--{bits}", *options, "in.s", "-o", "gnu.o")
    assert ours(Path("in.s"), bits, *options) == ""
    for name in ("gnu", "ours"):
        if driver:
            run(driver, f"-m{bits}", f"{name}.o", "-lm", "-o", name)
        else:
            run(
                "ld",
                "-m",
                "elf_x86_64" if bits == 64 else "elf_i386",
                f"{name}.o",
                "-o",
                name,
            )
    expected = rows_by_instruction("gnu")
    assert expected and rows_by_instruction("ours") == expected
    assert run("readelf", "--debug-dump", "ours").stderr == run(
        "readelf", "--debug-dump", "gnu"
    ).stderr.replace("gnu", "ours")


@pytest.mark.parametrize(
    "compiler, flags, source",
    [
        ("gcc", "-O0 -g", "features.c"),
        ("gcc", "-O2 -g -fPIC", "features.c"),
        ("gcc", "-O2 -gdwarf-4 -m32 -fPIC -ffunction-sections", "features.c"),
        ("gcc", "-Os -gdwarf-2 -fPIC", "features.c"),
        ("gcc", "-O2 -g3 -fPIC", "unwind.cpp"),
        ("clang", "-O2 -g -fPIC", "features.c"),
        ("clang", "-O0 -gdwarf-4 -m32 -fPIC", "unwind.cpp"),
    ],
)
def test_compilers(compiler, flags, source):
    text = compiled(compiler, flags, PROGRAMS / source)
    assert_rows_like_gnu(text, 32 if "-m32" in flags else 64, driver="g++")


def test_views_are_those_of_gnu_as():
    text = compiled(
        "gcc", "-O2 -g -fPIC -fno-align-loops -fno-align-jumps", PROGRAMS / "features.c"
    )
    assert_rows_like_gnu(text, driver="gcc")
    views = [
        re.findall(r"v\w+ v\w+", run("readelf", "--debug-dump=loc", it).stdout)
        for it in ("gnu", "ours")
    ]
    assert len(set(views[0])) > 5 and views[0] == views[1]


HEAD = '.file 1 "a.c"\n.file 2 "include/b.h"\n'
BODIES = {
    "flags": ".loc 1 1 2 prologue_end\ninc %eax\n.loc 2 9 is_stmt 0 isa 3\ninc %eax\n"
    ".loc 1 2 0 discriminator 300 basic_block epilogue_begin\ninc %eax\n.loc 1 3 is_stmt 1\nret",
    "far apart": "".join(
        f".loc 1 {n * n % 977 + 1}\n.rept {n}\ncld\n.endr\n" for n in range(1, 45)
    ),
    "before padding and data": "cld\n.loc 1 5\n.p2align 4\n.byte 0xfc\nret",
    "two in a row": ".loc 1 5\n.loc 1 6\ncld\n.loc 1 7\n.byte 0xfc\n.loc 1 8\nret",
    "with no instruction": ".loc 1 5\nret\n.loc 1 6",
    "line 0": ".loc 1 5\ncld\n.loc 1 0\ncld\n.loc 1 6\nret",
    "before another section": 'cld\n.loc 1 5\n.section .text.b,"ax"\ncld\n.loc 1 6\nret',
    "subsections": ".loc 1 1\ncld\n.subsection 2\n.loc 1 3\nret\n.subsection 1\n.loc 1 2\nstd\n"
    ".subsection 0\n.loc 1 4\ncmc",
    "over branches": ".loc 1 1\n1: jz 2f\n.loc 1 2\n.rept 126\ncld\n.endr\njmp 1b\n"
    ".loc 1 3\n2: ret",
}


@pytest.mark.parametrize("version", ["", '.file 0 "/src" "a.c"\n'])
@pytest.mark.parametrize("body", BODIES)
def test_loc(body, version):
    assert_rows_like_gnu(f"{version}{HEAD}{BODIES[body]}")
    assert f"version: {5 if version else 4}" in run("llvm-dwarfdump", "--debug-line", "ours").stdout


@pytest.mark.parametrize("filler, expected", [(3, b"\0\1\0"), (4, b"\0\1\2")])
def test_a_view_after_padding_depends_on_whether_there_is_any(filler, expected):
    code = f".skip {filler}\n.loc 1 1 view a\n.loc 1 2 view b\n.p2align 2\n.loc 1 3 view c\nret"
    ours(f"{HEAD}{code}\n.data\n.uleb128 a, b, c")
    run("objcopy", "-O", "binary", "-j", ".data", "ours.o", "views")
    assert Path("views").read_bytes() == expected


def test_checksums_of_files():
    ours(f'.file 0 "/s" "a.c" md5 0x{"12" * 16}\n.file 1 "b.h" md5 0x{"0f" * 16}\n.loc 1 1\nret')
    dump = run("llvm-dwarfdump", "--debug-line", "ours.o").stdout
    assert re.findall(r"md5_checksum: (\w+)", dump) == ["12" * 16, "0f" * 16]


@pytest.mark.parametrize(
    "line, message",
    [
        (".loc 3 1", "there is no '.file 3'"),
        (".loc 1", "a number is missing"),
        (".loc 1 1 is_stmt 2", "not in 0..1"),
        (".loc 1 -1", "not in 0.."),
        (".loc 1 1 1 sideways", "'sideways' is not expected"),
        ('.file 1 "other.c"', "is 'a.c' already"),
        ('.file 99999999 "x.c"', "100,000 at most"),
        (".file 3", "is written as in"),
        (".section .debug_line\n.byte 1\n.text\n.loc 1 1\nret", "writes this table by itself"),
    ],
)
def test_faults(line, message):
    ((number, said),) = errors(f"{HEAD}{line}")
    assert number == 3 and message in said


PLAIN = """.macro twice op
\\op
\\op
.endm
.globl _start
.type _start,@function
_start: twice cld
.rept 2
std
cmc
.endr
.include "more.s"
call other
mov $60,%eax; xor %edi,%edi
syscall
.size _start,.-_start
.section .text.other,"ax"
.type other,@function
other: inc %eax
ret
.size other,.-other
"""


@pytest.mark.parametrize("bits", [32, 64])
def test_plain_assembly(bits):
    Path("more.s").write_text("stc\n")
    assert_rows_like_gnu(PLAIN, bits, ["-g"])
    assert run("llvm-dwarfdump", "--verify", "ours").returncode == 0
    assert "other () at in.s:19\n19\tother: inc %eax" in debug("ours", "break other", "run")


def test_messages_follow_the_preprocessor_s_markers():
    said = ours('# 40 "real.S"\nnop\nbad\n# 0 "" 2\nworse\n', status=1)
    assert re.findall(r"(?m)^(\S+?:\d+):", said) == ["real.S:41", "in.s:5"]


def assert_stops_in_twice(*objects):
    run("gcc", *objects, "-o", "program")
    said = debug("program", "break twice", "run", "backtrace")
    assert re.search(r"twice \(x=21\) at \S*twice.c:3\n3\t  return x \* 2;", said)
    assert re.search(r"in main \(\) at \S*twice.c:6", said)


@pytest.mark.parametrize("options", [[], ["--pack"]], ids=" ".join)
def test_gdb(options):
    Path("twice.c").write_text(TWICE)
    ours(compiled("gcc", "-g", "twice.c"), 64, *options)
    assert_stops_in_twice("ours.o")
    spanfit_cli("link", "ours.o", "-f", "elf", "-o", "merged.o", *options)
    assert_stops_in_twice("merged.o")


def test_gdb_in_an_executable_that_spanfit_links():
    start = 'void _start(void) { __asm__("syscall" : : "a"(60), "D"(twice(21))); }'
    Path("twice.c").write_text("int twice(int x) {\n  return x * 2;\n}\n")
    Path("start.c").write_text(f"int twice(int);\n{start}")
    ours(compiled("gcc", "-g", "start.c"), output="start.o")
    run("gcc", "-g", "-c", "twice.c")
    spanfit_cli("link", "start.o", "twice.o", "-o", "program")
    said = debug("program", "break twice", "run", "backtrace")
    assert "twice (x=21) at twice.c:2" in said and "_start () at start.c:2" in said


def test_llvm_s_debugging_information():
    Path("twice.c").write_text(TWICE)
    run("clang", "-g", "-S", "-emit-llvm", "twice.c")
    assert spanfit_cli("asm", "twice.ll", "-O0", "-o", "ours.o").stderr == ""
    assert_stops_in_twice("ours.o")


def numbered(text):
    """Each instruction is for the line that it stands on, and `mov $LINE` says which that is."""
    lines = text.replace(";", "\n").split("\n")
    rows = (f".loc 1 {n}\n{it.replace('LINE', str(n))}" for n, it in enumerate(lines, 1))
    return '.file 1 "a.c"\n' + "\n".join(rows) + "\n"


def assert_each_knows_its_line(path, least):
    marked = [(it, line) for it, line in lines_of_instructions(path) if it.mnemonic == Mnemonic.MOV]
    assert len(marked) >= least
    assert [(it.immediate(1), line) for it, line in marked if it.immediate(1) != line] == []


@pytest.mark.parametrize("format", ["elf", "exe"])
def test_after_a_link_that_shortens_jumps(format):
    ours(
        numbered(
            ".globl _start, back;_start: mov $LINE,%eax;jmp on;"
            "back: mov $LINE,%eax;jz on;mov $LINE,%eax;ret"
        ),
        output="a.o",
    )
    ours(
        numbered(";;;.globl on;on: mov $LINE,%ebx;jnz back;mov $LINE,%ebx;jmp back;mov $LINE,%ecx"),
        output="b.o",
    )
    spanfit_cli("link", "a.o", "b.o", "-f", format, "-o", "linked")
    if format == "elf":
        run("ld", "linked", "-o", "linked.exe")
    path = "linked.exe" if format == "elf" else "linked"
    jumps = [it for it, _ in lines_of_instructions(path) if it.op0_kind == OpKind.NEAR_BRANCH64]
    assert [it.len for it in jumps] == [2] * 4
    assert_each_knows_its_line(path, 6)


def test_a_link_that_drops_a_group_drops_its_rows():
    group = '.section .text.f,"axG",@progbits,f,comdat;.weak f;f: mov $LINE,%eax;ret;.text;'
    ours(numbered(group + ".globl _start;_start: mov $LINE,%eax;call f"), output="a.o")
    ours(numbered(";" * 20 + group + "mov $LINE,%eax;call f"), output="b.o")
    spanfit_cli("link", "a.o", "b.o", "-f", "exe", "-o", "linked")
    assert_each_knows_its_line("linked", 2)
    assert {3, 23} & {row.line for row in rows("linked")} == {3}


def test_packing_keeps_each_row_with_its_code():
    ours(
        numbered(
            ".globl _start;_start: mov $LINE,%rax;jz 1f;jmp 2f;1: mov $LINE,%eax;ret;"
            "2: mov $LINE,%eax;jmp 3f;unused: mov $LINE,%eax;ret;.p2align 4;3: mov $LINE,%eax;ret"
        ),
        64,
        "--pack",
    )
    run("ld", "ours.o", "-o", "packed")
    assert_each_knows_its_line("packed", 4)
    assert {9, 10}.isdisjoint(row.line for row in rows("packed") if "end" not in row.rest)


@pytest.mark.parametrize("flags", ["-O0 -g", "-O0 -g -fno-asynchronous-unwind-tables", "-O2 -g"])
def test_a_packed_program_has_no_instruction_on_another_line(flags):
    text, found = compiled("gcc", f"{flags} -fPIC", PROGRAMS / "features.c"), []
    for options in ([], ["--pack"]):
        ours(text, 64, *options)
        run("gcc", "ours.o", "-lm", "-o", "program")
        plain = (
            it for it in lines_of_instructions("program") if it[0].flow_control == FlowControl.NEXT
        )
        found.append(Counter((it.mnemonic, line) for it, line in plain))
    assert found[1].total() > 200 and not found[1] - found[0]


def test_a_program_s_own_source():
    p = spanfit.Program("x86-64")
    p.export("_start")
    p.label("_start")
    p.source("sum.tiny", 3)
    p.asm("mov $3,%eax")
    p.jump("end")
    p.source("other.tiny", 9)
    p.raw(b"\xb8\x09\0\0\0")
    p.source(None)
    p.asm("cld")
    p.label("end")
    spanfit.assemble(p)
    p.source("sum.tiny", 5)
    p.asm("mov $5,%eax\nret")
    spanfit.assemble(p, format="elf").write("ours.o")
    run("ld", "ours.o", "-o", "program")
    assert [line for _, line in lines_of_instructions("program")] == [3, 3, 9, 0, 5, 5]
    assert "file sum.tiny, line 5" in debug("program", "break sum.tiny:5")
    assert "file other.tiny, line 9" in debug("program", "break other.tiny:9")


def test_a_program_with_no_source_has_no_table():
    p = spanfit.Program("x86-64")
    p.asm("ret")
    assert b".debug" not in spanfit.assemble(p, format="elf").encode()


def test_damaged_rows_in_records_are_refused():
    from spanfit.model.line_rows import LineRows

    good = {
        name: [1]
        for name in ("sites", "offset", "file", "line", "column", "flags", "discriminator")
    }
    assert len(LineRows.from_columns(good | {"end": [1, 1]})) == 1
    for change in ({"end": [0, 1]}, {"end": [1, 1], "line": [-1]}, {"end": [1, 1], "file": []}):
        with pytest.raises(ValueError):
            LineRows.from_columns(good | change)
