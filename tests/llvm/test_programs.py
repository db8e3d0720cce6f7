"""Whole programs print the same on each target as they do when a native compiler builds them."""

from functools import cache
from itertools import cycle
from pathlib import Path

import llvmlite.binding as llvm
import pytest
from elftools.elf.elffile import ELFFile
from llvm import campaign, random_ir
from llvm.harness import NATIVE_IO, PROGRAMS, c_natively, clang, in_s51, natively, on_8051

import spanfit
from spanfit.frontends.llvm.upgrade import modernise
from spanfit.targets.mcs51.llvm import allocate
from support.tools import run, spanfit_cli

LEVELS = ("-O0", "-O1", "-Os")
X86 = {"x86-64": ("x86_64-pc-linux-gnu", "-m64"), "x86-32": ("i686-pc-linux-gnu", "-m32")}
each_program = pytest.mark.parametrize("source", PROGRAMS, ids=lambda path: path.stem)
expected = cache(c_natively)


def code_size(path):
    with open(path, "rb") as file:
        return sum(each.data_size for each in ELFFile(file).iter_sections() if each["sh_flags"] & 4)


def emit_object(ir, triple, **options):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(codemodel="default", **options)
    with open("peer.o", "wb") as file:
        file.write(machine.emit_object(llvm.parse_assembly(modernise(ir))))
    return "peer.o"


def test_there_are_ten_programs():
    assert len(PROGRAMS) >= 10


@each_program
@pytest.mark.parametrize("level", LEVELS)
def test_c_on_the_8051(source, level):
    assert in_s51(spanfit.compile_llvm(clang(source, level))) == expected(source) != b""


@pytest.mark.parametrize("seed", range(12))
def test_random_ir_on_the_8051(seed):
    ir = random_ir.module(seed, random_ir.ODD_WIDTHS if seed % 3 == 2 else random_ir.USUAL_WIDTHS)
    assert on_8051(ir, optimize="s" if seed % 4 == 3 else None) == natively(ir) != b""


@pytest.mark.parametrize("seed", range(4))
def test_random_ir_with_wide_integers(seed):
    native, ours = campaign.ir_outputs(seed)
    assert ours == native != b""


@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_random_c_with_64_bits_and_varargs(seed):
    native, plain, optimised = campaign.c_outputs(seed)
    assert plain == optimised == native != b""


@pytest.mark.parametrize("seed", [20, 21])
def test_random_ir_with_every_value_spilled(seed, monkeypatch):
    monkeypatch.setattr(allocate, "_CROWD", 0)
    ir = random_ir.module(seed, functions=2)
    assert on_8051(ir) == natively(ir)


@pytest.mark.parametrize(
    ("source", "level", "target"),
    [(source, level, "x86-64") for source in PROGRAMS for level in LEVELS]
    + [(source, level, "x86-32") for source, level in zip(PROGRAMS, cycle(LEVELS))],
    ids=lambda each: getattr(each, "stem", each),
)
def test_c_on_x86_is_right_and_no_larger(source, level, target):
    triple, machine = X86[target]
    ir = clang(source, level, "-fPIE", target=triple)
    spanfit.compile_llvm(ir).write("ours.o")
    assert code_size("ours.o") <= code_size(emit_object(ir, triple, reloc="pic"))
    assert c_natively("ours.o", machine, "-Wl,--fatal-warnings") == expected(source)


@pytest.mark.parametrize("target", X86)
def test_random_ir_on_x86(target):
    ir = random_ir.module(100)
    spanfit.compile_llvm(ir + NATIVE_IO, target).write("ours.o")
    assert c_natively("ours.o", X86[target][1]) == natively(ir)


def test_the_level_reaches_the_x86_code_generator():
    ir, sizes = clang(PROGRAMS[0], "-O1", "-fPIE", target="x86_64-pc-linux-gnu"), {}
    for level in 0, 3:
        spanfit.compile_llvm(ir, optimize=level).write("ours.o")
        sizes[level] = code_size("ours.o")
        assert sizes[level] <= code_size(
            emit_object(ir, "x86_64-pc-linux-gnu", reloc="pic", opt=level)
        )
    assert sizes[0] != sizes[3]


@pytest.mark.parametrize("target", ["mcs51", "x86-64"])
def test_optimising_for_size_shrinks_naive_ir(target):
    source = next(path for path in PROGRAMS if path.stem == "lists")
    triple = "msp430" if target == "mcs51" else X86[target][0]
    ir = clang(source, "-O0", "-Xclang", "-disable-O0-optnone", target=triple)
    plain, small = (spanfit.compile_llvm(ir, optimize=level) for level in (None, "z"))
    assert small.size < plain.size
    if target == "mcs51":
        assert in_s51(small) == expected(source)
    else:
        small.write("ours.o")
        assert c_natively("ours.o") == expected(source)


def test_an_x86_object_has_records_even_with_debug_information():
    ir = clang(PROGRAMS[0], "-O1", "-g", target="x86_64-pc-linux-gnu")
    image = spanfit.compile_llvm(ir)
    image.write("ours.o")
    assert {branch.size for branch in image.branches() if branch.kind == "jmp"} >= {2}
    assert ".spanfit" in run("readelf", "-SW", "ours.o").stdout
    assert c_natively("ours.o") == expected(PROGRAMS[0])


def test_virtual_functions_in_the_text_of_an_older_clang():
    Path("v.cpp").write_text(
        "struct A { virtual int f() { return 7; } };\nint main() { A a, *p = &a; return p->f(); }\n"
    )
    run("clang", "-S", "-emit-llvm", "-fno-rtti", "v.cpp")
    spanfit_cli("asm", "v.ll", "-o", "v.o")
    run("gcc", "v.o", "-o", "v")
    assert run("./v", check=False).returncode == 7
