"""IR as people save it and pass it, and IR that is wrong."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import llvmlite.binding as llvm
import pytest
from llvm.harness import PROGRAMS, clang
from llvmlite import ir

import spanfit
from spanfit.model import limits
from support.tools import run, spanfit_cli

SMALL = """target triple = "msp430"
@text = global [3 x i8] c"a b"
define i8 @main() {
  %c = load i8, ptr @text ; the first
  ret i8 %c
}
"""


def error_of(module, target="mcs51", **options):
    with pytest.raises(spanfit.Error) as caught:
        spanfit.compile_llvm(module, target, **options)
    assert " failed: " not in str(caught.value)
    return caught.value.diagnostics[0]


@pytest.fixture(scope="module")
def clean():
    return bytes(spanfit.compile_llvm(SMALL))


@pytest.mark.parametrize(
    "saved",
    [
        SMALL.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
        SMALL.replace("\n", "\r").rstrip().encode("utf-16"),
        SMALL.replace("  ", "\u00a0\u00a0").replace("first", "premi\u00e8re").encode("cp1252"),
        llvm.parse_assembly(SMALL).as_bitcode(),
    ],
    ids=["dos", "utf-16", "legacy", "bitcode"],
)
def test_every_way_to_save_gives_the_same_bytes(saved, clean):
    name = "my module.bc" if saved.startswith(b"BC") else "my module.ll"
    Path(name).write_bytes(saved)
    spanfit_cli("asm", name, "-o", "out.bin")
    assert Path("out.bin").read_bytes() == clean


def test_bytes_in_strings_are_kept():
    saved = SMALL.encode() + b'@longer = global [5 x i8] c"12\xe9\xa0\xff"'
    assert b"12\xe9\xa0\xff" in bytes(spanfit.compile_llvm(saved))


def test_both_kinds_of_llvmlite_module(clean):
    parsed = llvm.parse_assembly(SMALL)
    before = str(parsed)
    assert bytes(spanfit.compile_llvm(parsed)) == clean
    assert str(parsed) == before

    built, byte = ir.Module(), ir.IntType(8)
    text = ir.GlobalVariable(built, ir.ArrayType(byte, 3), "text")
    text.initializer = ir.Constant(text.value_type, bytearray(b"a b"))
    builder = ir.IRBuilder(
        ir.Function(built, ir.FunctionType(byte, []), "main").append_basic_block()
    )
    builder.ret(builder.load(builder.bitcast(text, byte.as_pointer())))
    assert bytes(spanfit.compile_llvm(built, "mcs51")) == clean


def test_a_path(clean):
    assert "cannot read 'small.ll'" in error_of(Path("small.ll")).message
    Path("small.ll").write_text(SMALL)
    assert bytes(spanfit.compile_llvm(Path("small.ll"))) == clean


def test_arguments_that_are_wrong():
    with pytest.raises(TypeError, match="llvmlite module"):
        spanfit.compile_llvm(42)
    assert "level of optimisation '9'" in error_of(SMALL, optimize=9).message
    assert "not x86-16" in error_of(SMALL, "x86-16").message


def test_old_bitcode_and_old_constant_expressions():
    Path("old.c").write_text("int a, b[2]; int f(void) { return (&a == b + 2) + (int)&a % 3; }")
    for kind in "-S", "-c":
        run("clang", "--target=msp430", "-w", "-emit-llvm", kind, "old.c", "-o", f"old{kind}")
    assert b"icmp eq (" in Path("old-S").read_bytes()
    for kind in "-S", "-c":
        spanfit_cli("asm", f"old{kind}", "-o", "old.o")
        assert " T f\n" in run("nm", "old.o").stdout


REFUSED = [
    ("%r = fadd float 1.0, 2.0", "floating point"),
    ("%r = load double, ptr %p, align 8", "floating point"),
    ("%r = alloca i8, align 4294967296", "aligned to"),
    ("%r = zext i16 %n to i257", "i257 is not"),
    ("%r = call i129 @llvm.ctpop.i129(i129 3)", "above i128"),
    ("%r = sdiv i97 -7, 3", "division of more than 96 bits"),
    ("%r = add <2 x i8> <i8 1, i8 2>, splat (i8 3)", "vectors"),
    ("%r = insertelement <2 x i16> poison, i16 %n, i16 0", "vectors"),
    ("call void (ptr, ...) @printf(ptr %p, double 1.0)", "floating point"),
    ("%r = va_arg ptr %p, double", "floating point"),
    ("%r = atomicrmw add ptr %p, i16 1 seq_cst, align 2", "atomicrmw"),
    ("%r = load atomic i16, ptr %p seq_cst, align 2", "atomically"),
    ('call void asm "nop", ""()', "inline assembly"),
    ('%r = call i16 asm "", "=r,0"(i16 %n)', "inline assembly"),
    ("%r = call ptr @llvm.returnaddress(i32 0)", "llvm.returnaddress"),
    ("%r = addrspacecast ptr %p to ptr addrspace(1)", "addrspacecast"),
    ("%r = load i8, ptr addrspace(7) null, align 1", "no address space 7"),
    ("store i8 1, ptr addrspace(1) null, align 1", "code memory cannot be written"),
    ("store i8 1, ptr addrspace(2) null, align 1", "not the address of an SFR"),
    ("%r = alloca [70000 x i8], align 1", "64 KiB"),
    ("%r = load [4000000000 x i8], ptr %p, align 1", "over the limit"),
    ("store [4000000000 x i8] zeroinitializer, ptr %p, align 1", "64 KiB"),
]


@pytest.mark.parametrize("late", [False, True])
def test_refusals_name_the_function_and_the_instruction(late):
    # The last few kinds are found only once the others are out of the way.
    words = "KiB", "SFR", "code m", "division"
    cases = [case for case in REFUSED if late == any(word in case[1] for word in words)]
    functions = [
        f"define void @f{n}(ptr %p, i16 %n) {{\n  {line}\n  ret void\n}}\n"
        for n, (line, _) in enumerate(cases)
    ]
    with pytest.raises(spanfit.Error) as caught:
        spanfit.compile_llvm("".join(functions) + "declare void @printf(ptr, ...)", "mcs51")
    assert len(caught.value.diagnostics) == len(cases)
    for n, (found, (line, reason)) in enumerate(zip(caught.value.diagnostics, cases)):
        assert found.message.startswith(f"in function 'f{n}': cannot compile '{line[:14]}")
        assert reason in found.message.partition("MCS-51:")[2]
        assert (found.line, found.text.strip()) == (4 * n + 2, line)


def test_refusals_of_whole_definitions():
    cases = {
        "@pi = global float 3.0": "'@pi' for the MCS-51: floating point",
        "@own = thread_local global i8 0": "thread-local",
        "@huge = global [1099511627776 x i8] zeroinitializer": "64 KiB",
        "@port = addrspace(2) global i8 0": "declared, but not defined",
        "@llvm.global_ctors = appending global [0 x {i32, ptr, ptr}] []": "constructors",
        'define void @early() section ".init" { ret void }': "section name '.init'",
        "define void @wide(i512 %x) { ret void }": "'wide' for the MCS-51: i512",
        "define msp430_intrcc void @tick() { ret void }": "interrupt handlers",
    }
    with pytest.raises(spanfit.Error) as caught:
        spanfit.compile_llvm("\n".join(cases), "mcs51")
    assert [each.line for each in caught.value.diagnostics] == list(range(1, len(cases) + 1))
    for found, reason in zip(caught.value.diagnostics, cases.values()):
        assert reason in found.message


def test_a_layout_for_another_target():
    wide = 'target datalayout = "e-p:64:64"\n@pair = global { ptr, ptr } zeroinitializer'
    assert "pointers have 64 bits" in error_of(wide).message
    assert "data layout" in error_of('target datalayout = "e-p:16:16"', "x86-64").message


@pytest.mark.parametrize("target", ["mcs51", "x86-64"])
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("ret i8 %missing", "undefined value '%missing'"),
        ("%a = add i8 %b, 1\n  %b = add i8 1, 1\n  ret i8 %a", "does not dominate"),
    ],
)
def test_invalid_ir_is_a_located_error(target, body, words):
    found = error_of(f"define i8 @f() {{\n  {body}\n}}", target)
    assert words in found.message
    assert found.line == 2


def test_what_makes_llvm_give_up_is_an_error_and_leaves_no_file():
    Path("bad.ll").write_text(
        "define i32 @f() {\n%r = call i32 @llvm.aarch64.crc32b(i32 0, i32 0)\nret i32 %r }"
    )
    said = spanfit_cli("asm", "bad.ll", "-o", "bad.o", status=1).stderr
    assert "bad.ll: error: LLVM gave up" in said
    assert "llvm.aarch64.crc32b" in said
    assert os.listdir() == ["bad.ll"]


def test_an_undefined_function_is_reported_at_its_call():
    found = error_of("declare void @g()\ndefine void @main() {\n  call void @g()\n  ret void\n}")
    assert (found.line, found.message[:18]) == (3, "'g' is not defined")


def test_nesting_up_to_the_limit_and_past_it():
    def nested(depth):
        value = "i8 1"
        for level in range(1, depth + 1):
            value = f"{'[1 x ' * level}i8{']' * level} [{value}]"
        return f"\n@deep = global {value}"

    assert spanfit.compile_llvm(nested(limits.EXPRESSION_DEPTH), "mcs51").address("deep")
    found = error_of(f"\n@deep = global {'{' * 50_000}")
    assert (found.line, found.message) == (2, "brackets nest more than 150 deep")
    chain = "".join(f"%t{n} = type {{ %t{n + 1} }}\n" for n in range(2000))
    assert "too deeply" in error_of(f"{chain}%t2000 = type {{}}\n@g = external global %t0").message


def test_a_function_past_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "LLVM_FUNCTION_INSTRUCTIONS", 100)
    found = error_of("define void @f(ptr %p) {\n%v = load [99 x i8], ptr %p\nret void }")
    assert (found.line, "more than 100 instructions" in found.message) == (2, True)


def test_llvm_past_its_time(monkeypatch):
    monkeypatch.setattr(limits, "LLVM_SECONDS", 0.001)
    assert "has not finished" in error_of(SMALL).message


def mutated_text(rng, text):
    """Most changes keep the syntax, so that many mutants get past LLVM and reach the lowering."""
    lines = text.split("\n")
    swaps = [
        ("i16", "i32"),
        ("i8", "i1"),
        ("add", "sdiv"),
        ("icmp eq", "icmp sle"),
        ("load", "load volatile"),
    ]
    swaps += [
        ("align 2", "align 4096"),
        (" 1", " 65537"),
        ("internal", "weak"),
        ("alloca", "alloca {}, i16 9;"),
    ]
    for _ in range(rng.randint(1, 2)):
        old, new = rng.choice(swaps)
        row = rng.choice([row for row, line in enumerate(lines) if old in line] or [0])
        kind = rng.random()
        if kind < 0.7:
            lines[row] = lines[row].replace(old, new)
        elif kind < 0.85:
            del lines[row]
        else:
            lines[row] = lines[row][: rng.randrange(len(lines[row]) + 1)] + rng.choice(
                '"({\\\0\u00e9'
            )
    return "\n".join(lines).encode()


def mutated_bitcode(rng, data):
    data = bytearray(data)
    if rng.random() < 0.15:
        return bytes(data[: rng.randrange(len(data))])
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    return bytes(data)


@pytest.mark.parametrize("kind", ["ll", "bc"])
def test_mutants_give_code_or_a_clean_error(kind):
    text, rng, statuses = clang(PROGRAMS[4], "-O1"), random.Random(6), set()
    bitcode = llvm.parse_assembly(text).as_bitcode()
    for _ in range(int(os.environ.get("MUTANTS", 16))):
        mutant = mutated_text(rng, text) if kind == "ll" else mutated_bitcode(rng, bitcode)
        Path(f"mutant.{kind}").write_bytes(mutant)
        status, _, said = spanfit_cli(
            "asm", f"mutant.{kind}", "-t", "mcs51", "-f", "elf", status=None
        )
        assert " failed: " not in said
        assert status == 0 or f"mutant.{kind}" in said
        statuses.add(status)
    assert statuses == {0, 1}


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the child in /proc")
def test_ctrl_c_leaves_no_child_and_no_file():
    steps = "".join(f"%v{n + 1} = sdiv i32 %v{n}, %x\n" for n in range(30_000))
    Path("slow.ll").write_text(f"define i32 @f(i32 %v0, i32 %x) {{\n{steps}ret i32 %v30000 }}")
    command = [sys.executable, "-m", "spanfit", "asm", "slow.ll", "-o", "slow.o"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as parent:
        children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        while not (child := children.read_text().strip()) or not has_loaded_llvm(child):
            assert parent.poll() is None
            time.sleep(0.01)
        parent.send_signal(signal.SIGINT)
        assert (parent.wait(30), parent.stderr.read()) == (130, b"")
    assert not Path(f"/proc/{child}").exists()
    assert os.listdir() == ["slow.ll"]


def has_loaded_llvm(pid):
    return "llvmlite" in Path(f"/proc/{pid}/maps").read_text()
