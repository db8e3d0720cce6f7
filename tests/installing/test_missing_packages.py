"""Without llvmlite or iced-x86, only what needs one fails, and it says why."""

import os
import sys
from pathlib import Path

import pytest

from support.tools import ROOT, need, run, spanfit_cli

BLOCKED = """
import sys
sys.modules.update(dict.fromkeys(sys.argv.pop(1).split()))
from spanfit.cli.main import console
sys.exit(console())
"""
ALL = "llvmlite iced_x86 ortools"
IR = "define i16 @main() {\n  ret i16 0\n}\n"


def without(packages, *arguments, status=0, **environment):
    command = sys.executable, "-c", BLOCKED, packages, *arguments
    done = run(*command, check=False, env=os.environ | environment)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr and "failed:" not in done.stderr
    return done.stderr


def assert_as_usual(packages, *arguments, **environment):
    without(packages, *arguments, "-o", "without", **environment)
    spanfit_cli(*arguments, "-o", "with")
    assert Path("without").read_bytes() == Path("with").read_bytes()


def test_8051_work_needs_no_compiled_package_and_no_tool():
    source = ROOT / "examples/monitor.asm"
    assert_as_usual(ALL, "asm", source, "--pack", "--report", "a.html", PATH="")
    Path("a.asm").write_text("top: jmp top\n")
    without(ALL, "asm", "a.asm", "-o", "a.o", PATH="")
    assert_as_usual(ALL, "link", "a.o", "-f", "bin", PATH="")
    without(ALL, "compare", "a.asm", PATH="")


@pytest.mark.parametrize(
    "name, text", [("a.s", "a: mov %eax, %ebx\njmp a\n"), ("a.nasm", "a: lodsb\njmp a\n")]
)
def test_x86_is_encoded_by_a_tool(name, text):
    need("as")
    Path(name).write_text(text)
    assert_as_usual("llvmlite", "asm", name, "-f", "bin")
    said = without("llvmlite", "asm", name, status=1, PATH="")
    assert said.count("error:") == 1 and "llvmlite 0.50" in said and "install clang" in said


@pytest.mark.parametrize("target", ["mcs51", "x86-64"])
@pytest.mark.parametrize("name, data", [("a.ll", IR.encode()), ("a.bc", b"BC\xc0\xde")])
def test_llvm_ir_asks_for_llvmlite(name, data, target):
    Path(name).write_bytes(data)
    said = without("llvmlite", "asm", name, "-t", target, status=1)
    assert said.startswith(f"{name}: error: reading LLVM IR needs LLVM, and the package llvmlite")


@pytest.mark.parametrize(
    "code, message",
    [("__version__ = '0.45.1'", "but only 0.45.1"), ("raise ImportError", "is not installed")],
)
def test_an_old_or_broken_llvmlite_counts_as_none(code, message):
    need("as")
    Path("site/llvmlite").mkdir(parents=True)
    Path("site/llvmlite/__init__.py").write_text(code)
    Path("a.ll").write_text(IR)
    Path("a.s").write_text("mov %eax, %ebx\n")
    assert message in without("", "asm", "a.ll", status=1, PYTHONPATH="site")
    assert_as_usual("", "asm", "a.s", "-f", "bin", PYTHONPATH="site")


def test_code_that_cannot_be_decoded_gets_the_layout_of_gnu_as():
    Path("a.s").write_text(
        "call b\n.byte 0xeb, 1\nnop\n.p2align 3\na: jmp a\nb: .p2align 3\n.skip 121\njmp b\n"
    )
    without("iced_x86", "asm", "a.s", "-o", "ours.bin", "--listing", "a.lst", "--report", "a.html")
    run("as", "a.s", "-o", "a.o")
    run("objcopy", "-O", "binary", "-j", ".text", "a.o", "gnu.bin")
    spanfit_cli("asm", "a.s", "-o", "best.bin")
    ours, gnu, best = (Path(f"{name}.bin").stat().st_size for name in ("ours", "gnu", "best"))
    assert best < ours == gnu
    assert "without iced-x86" in Path("a.lst").read_text()


def test_llvm_ir_and_linking_need_no_decoder():
    Path("a.ll").write_text(IR)
    assert_as_usual("iced_x86", "asm", "a.ll", "-t", "x86-64")
    Path("a.s").write_text(".globl _start\n_start: call b\nmov $60,%eax\nmov $7,%edi\nsyscall\n")
    Path("b.s").write_text(".globl b\nb: jmp 1f\n1: ret\n")
    without("iced_x86", "asm", "b.s", "-o", "b.o")
    without("iced_x86", "link", "a.s", "b.o", "-o", "exit")
    assert run("./exit", check=False).returncode == 7


@pytest.mark.parametrize(
    "name, text, options",
    [
        ("a.s", "a: mov $1, %rax\njmp a\n", ["--pack"]),
        ("a.s", "mov $1, %rax\n", ["-O", "2"]),
        ("a.nasm", "lodsb\nstosb\n", []),
        ("a.nasm", "bits 32\na: mov eax, [byte ebx + b - a]\nb:\n", []),
    ],
)
def test_what_needs_iced_asks_for_it(name, text, options):
    Path(name).write_text(text)
    said = without("iced_x86", "asm", name, *options, status=1)
    assert said.count("needs the package iced-x86") == 1
