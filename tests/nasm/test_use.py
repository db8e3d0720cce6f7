"""`spanfit-nasm`, `spanfit asm` on NASM source, and a `Program` in this syntax."""

import os
from pathlib import Path

import pytest
from nasm.from_gcc import compile_to_nasm
from nasm.judge import contents, ours, theirs

import spanfit
from support.tools import ROOT, run, script, spanfit_cli

EXIT = "global _start\n_start:\nmov rax, 60\njmp .a\n.a: mov rdi, STATUS\nsyscall\n"


def stand_in(*arguments, status=0, **variables):
    done = run(script("spanfit-nasm"), *arguments, check=False, env=os.environ | variables)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.parametrize(
    "options",
    [
        "-f bin -DN=200 -Iinc", "-felf -d N=1 -i inc/ -O0", "-f elf64 -DN=1 -UN -P pre.inc -Iinc",
        "-DN=1 -Iinc -O1", "-f elf32 -DN=1 -Iinc -w-all -Ox",
    ],
)  # fmt: skip
def test_options_mean_what_they_do_to_nasm(options):
    Path("inc").mkdir()
    Path("src").mkdir()
    Path("inc/x.inc").write_text("add ax, N\nshl ax, 1\n")
    Path("src/x.inc").write_text("hlt\n")
    Path("pre.inc").write_text("%define N 7\n")
    source = '%include "x.inc"\njmp a\njz a\na:\n%defstr FORMAT __OUTPUT_FORMAT__\ndb FORMAT\n'
    Path("src/p.asm").write_text(source)
    output = Path("src/p.o" if "elf" in options else "src/p")
    read = contents if "elf" in options else Path.read_bytes
    run("nasm", *options.split(), "src/p.asm")
    want = read(output)
    output.unlink()
    stand_in(*options.split(), "src/p.asm")
    assert read(output) == want


def test_debugging_information_a_listing_and_a_rule():
    Path("a b.inc").write_text("STATUS equ 7\n")
    Path("p.asm").write_text(f'%include "a b.inc"\n{EXIT}')
    stand_in("-felf64", "-g", "-F", "dwarf", "-l", "p.lst", "-MD", "p.dep", "-MP", "p.asm")
    run("ld", "p.o", "-o", "p")
    assert run("./p", check=False).returncode == 7
    assert "6\t.a: mov rdi" in run("gdb", "-batch", "-ex", "b p.asm:6", "-ex", "run", "p").stdout
    assert "B8 3C 00 00 00" in Path("p.lst").read_text()
    assert Path("p.dep").read_text() == "p.o : p.asm a\\ b.inc\n\np.asm :\n\na\\ b.inc :\n"


def test_warnings():
    Path("p.asm").write_text("db 256\n")
    assert "warning" in stand_in("p.asm", "-w-ptr").stderr
    assert stand_in("p.asm", NASMENV="-w-all").stderr == ""
    stand_in("p.asm", "-w+error", status=1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("-f win64 p.asm", "the format 'win64' is not supported"),
        ("-F stabs p.asm", "'stabs' is not supported"),
        ("-E p.asm", "'-E' is not supported"),
        ("p.asm p.asm", "one input file"),
        ("p.asm -o", "needs a value"),
        ("absent.asm -o p", "absent.asm"),
    ],
)
def test_a_wrong_command_line_leaves_the_earlier_output(arguments, message):
    Path("p.asm").write_text("nop\n")
    Path("p").write_text("earlier")
    assert message in stand_in(*arguments.split(), status=1).stderr
    assert Path("p").read_text() == "earlier"


@pytest.mark.parametrize("flags", [[], ["--pack"]])
def test_a_compiled_program_runs(flags):
    source = ROOT / "tests/llvm/programs/interpreter.c"
    Path("io.c").write_text("#include <stdio.h>\nvoid put(char c) { putchar(c); }\n")
    Path("p.asm").write_text(compile_to_nasm(source))
    stand_in("-felf64", "p.asm", *flags)
    run("gcc", "-no-pie", "p.o", "io.c", "-o", "ours")
    run("gcc", "-w", source, "io.c", "-o", "native")
    assert run("./ours").stdout == run("./native").stdout != ""


@pytest.mark.parametrize(
    "source, format, start",
    [
        (EXIT.replace("STATUS", "0"), "elf64", ""),
        ("global f\nf: mov eax, [esp+4]\nret\n", "elf32", ""),
        ("org 0x100\nmov ax, 1\nint 21h\n", "bin", ""),
        ("mov ah, 9 ; print\nint 0x21\n", "bin", ""),
        ("[bits 32]\npush 1\n", "elf32", ""),
        ("jmp $\ntimes 510-($-$$) db 0\n", "bin", "\ufeff"),
    ],
)
def test_the_syntax_and_the_mode_are_recognised(source, format, start):
    Path("p.asm").write_text(source)
    run("nasm", "-f", format, "p.asm", "-o", "want")
    Path("p.asm").write_text(start + source)
    spanfit_cli("asm", "p.asm")
    if format == "bin":
        assert Path("p.bin").read_bytes() == Path("want").read_bytes()
    else:
        assert contents("p.o") == contents("want")


@pytest.mark.parametrize(
    "name, source, code",
    [
        ("p.asm", "org 0\nax equ 30h\ninc ax\nmov a, #1\npush acc\nend\n", "05307401c0e0"),
        ("p.asm", "org 0\nbl data 20h\nmov bl, r0\nend\n", "8820"),
        ("p.s", "push %rax\nint $3\n", "50cc"),
        ("p.s", "syscall\nhlt # done\n", "0f05f4"),
        ("p.s", ".intel_syntax noprefix\nmov eax, dword ptr [rbx]\n", "8b03"),
    ],
)
def test_other_sources_are_left_to_their_own_syntax(name, source, code):
    Path(name).write_text(source)
    spanfit_cli("asm", name, "-o", "p.bin")
    assert Path("p.bin").read_bytes().hex() == code


@pytest.mark.parametrize(
    "source, name",
    [
        (".model small\n.code\nmain proc\nmov ax, 1\nmain endp\nend main\n", "MASM"),
        ("format ELF64 executable\nsegment readable executable\nmov rax, 60\n", "FASM"),
    ],
)
def test_another_syntax_gets_one_error(source, name):
    Path("p.asm").write_text(source)
    said = spanfit_cli("asm", "p.asm", status=1).stderr
    assert said.count("error:") == 1 and f"syntax of {name}" in said


def test_a_program_mixes_text_with_its_own_branches():
    p = spanfit.Program("x86-64", syntax="nasm")
    p.asm("%define ANSWER 42")
    p.export("_start")
    p.label("_start")
    p.asm("mov rdi, ANSWER\nmov rax, 60\njmp done")
    p.space(200)
    p.label("done")
    p.asm("syscall")
    spanfit.assemble(p, format="elf").write("p.o")
    run("ld", "p.o", "-o", "p")
    assert run("./p", check=False).returncode == 42


def test_a_source_is_linked_with_one_in_gnu_syntax():
    Path("a.asm").write_text("extern done\nglobal _start\n_start: mov rdi, 5\njmp done\n")
    Path("b.s").write_text(".globl done\ndone: mov $60, %eax\nsyscall\n")
    spanfit_cli("link", "a.asm", "b.s", "-o", "p.out")
    assert run("./p.out", check=False).returncode == 5


def test_an_object_for_the_8086_keeps_its_forms_through_a_link():
    source = "cpu 8086\nbits 16\nback: jz on\njc back\ntimes 200 nop\non: jnz back\n"
    Path("old.o").write_bytes(ours(source, "elf32"))
    assert bytes(spanfit.link(["old.o"], format="bin")) == theirs(source)
